// Pieces that every page uses. Strings only ever become text nodes and attribute values.

/** @typedef {Node | string | number | false | null | undefined | Child[]} Child */

/**
 * @param {string} spec A tag, then any classes: `span.badge.good`.
 * @param {?Object<string, any>} [attributes] A function is a listener for the event of its name.
 * @param {...Child} children
 * @returns {HTMLElement}
 */
export function el(spec, attributes, ...children) {
  const [tag, ...classes] = spec.split(".");
  const isDrawn = ["svg", "g", "rect", "line", "text", "title"].includes(tag);
  const node = isDrawn ? document.createElementNS("http://www.w3.org/2000/svg", tag) : document.createElement(tag);
  node.classList.add(...classes);
  for (const [name, value] of Object.entries(attributes ?? {})) {
    if (typeof value === "function") node.addEventListener(name, value);
    else if (value !== false && value != null) node.setAttribute(name, value === true ? "" : value);
  }
  node.append(...children.flat(Infinity).filter((child) => child !== false && child != null));
  return node;
}

/** @type {(route: string, ...children: Child[]) => HTMLElement} A link within the console. */
export const link = (route, ...children) => el("a", { href: `#/${route}` }, children);

/** @type {(text: string, tone?: string) => HTMLElement} */
export const badge = (text, tone = "plain") => el(`span.badge.${tone}`, null, text);

/** @type {(text: Child) => HTMLElement} */
export const mono = (text) => el("span.mono", null, text);

/** @type {(text: string, length?: number) => HTMLElement} The start of a long value, with all of it on hover. */
export const short = (text, length = 16) =>
  el("span.mono", { title: text }, text.length > length + 1 ? `${text.slice(0, length)}…` : text);

/** @type {(items: Child[]) => Child} */
export const list = (items) => (items.length ? el("span.list", null, items) : el("span.muted", null, "none"));

/** @type {(time: ?string) => Child} How long ago or from now, with the exact time on hover. */
export function when(time) {
  if (!time) return el("span.muted", null, "never");
  const seconds = (Date.parse(time) - Date.now()) / 1000;
  const [unit, size] = [["day", 86400], ["hour", 3600], ["minute", 60]].find(([, size]) => Math.abs(seconds) >= size) ?? [];
  const text = unit ? new Intl.RelativeTimeFormat("en").format(Math.round(seconds / size), unit) : "just now";
  return el("time", { datetime: time, title: time }, text);
}

/** @type {(title: Child, subtitle: Child, ...actions: Child[]) => HTMLElement} */
export const heading = (title, subtitle, ...actions) =>
  el("header.heading", null, el("div", null, el("h1", null, title), el("p.muted", null, subtitle)), el("div.actions", null, actions));

/** @type {(title: Child, ...children: Child[]) => HTMLElement} */
export const card = (title, ...children) => el("section.card", null, title && el("h2", null, title), children);

/** @type {(rows: Array<[string, Child] | false>) => HTMLElement} */
export const fields = (rows) =>
  el("dl", null, rows.filter(Boolean).map(([name, value]) => [el("dt", null, name), el("dd", null, value)]));

/** @type {(title: string, text: string, command?: string) => HTMLElement} What shows in place of an empty listing. */
export const empty = (title, text, command) =>
  el("div.empty", null, el("strong", null, title), el("p.muted", null, text), command && el("code", null, command));

/** @type {(error: Error & {code?: string, next?: string}) => HTMLElement} */
export const failure = (error) =>
  el("div.notice.bad", { role: "alert" }, el("strong", null, error.code ?? "Error"), " ", error.message, error.next && el("p", null, error.next));

/** @type {(columns: Object<string, (item: any) => Child>, items: any[]) => HTMLElement[]} */
const rows = (columns, items) =>
  items.map((item) => el("tr", null, Object.values(columns).map((cell) => el("td", null, cell(item)))));

/** @type {(columns: Object<string, (item: any) => Child>, items: any[]) => HTMLElement} */
export const table = (columns, items) =>
  el("div.scroll", null,
    el("table", null,
      el("thead", null, el("tr", null, Object.keys(columns).map((title) => el("th", { scope: "col" }, title)))),
      el("tbody", null, rows(columns, items))));

/**
 * A table that loads further pages on request.
 * @param {(after?: string) => Promise<{items: any[], next: ?string}>} load
 * @param {Object<string, (item: any) => Child>} columns
 * @param {HTMLElement} nothing
 * @param {(item: any) => boolean} [keep]
 */
export async function listing(load, columns, nothing, keep = () => true) {
  let page = await load();
  if (!page.items.some(keep) && !page.next) return nothing;
  const node = table(columns, page.items.filter(keep));
  const more = button("Load more", async () => {
    page = await load(page.next);
    node.querySelector("tbody").append(...rows(columns, page.items.filter(keep)));
    if (!page.next) more.remove();
  });
  return [node, page.next && el("div.more", null, more)];
}

/** Shows the present page again, as it is now. */
export const refresh = () => window.dispatchEvent(new HashChangeEvent("hashchange"));

/**
 * @param {string} label
 * @param {() => Promise<any>} action Its failure shows above the page.
 * @param {string} [tone]
 */
export function button(label, action, tone = "plain") {
  const click = async () => {
    node.disabled = true;
    const alerts = document.querySelector("#alerts");
    alerts.replaceChildren();
    await action().catch((error) => alerts.replaceChildren(failure(error)));
    node.disabled = false;
  };
  const node = el(`button.${tone}`, { type: "button", click }, label);
  return node;
}

/**
 * A button that asks first, then refreshes the page.
 * @param {string} label
 * @param {() => Child | Promise<Child>} question
 * @param {() => Promise<any>} action
 * @param {string} [tone]
 */
export const confirmed = (label, question, action, tone = "danger") =>
  button(label, async () => {
    const answer = (value) => () => dialog.close(value);
    const dialog = el("dialog", null, el("p", null, await question()),
      el("div.actions", null,
        el("button.plain", { click: answer(""), autofocus: true }, "Cancel"),
        el(`button.${tone}`, { click: answer("yes") }, label)));
    document.body.append(dialog);
    dialog.showModal();
    await new Promise((resolve) => dialog.addEventListener("close", resolve));
    dialog.remove();
    if (dialog.returnValue) await action().then(refresh);
  }, tone);
