// Signing in, the frame around each page, and which page an address shows.

import { approvals, identities } from "./access.js";
import { call, session } from "./api.js";
import { audit, overview } from "./audit.js";
import { key, keys } from "./keys.js";
import { record } from "./record.js";
import { reference, references } from "./references.js";
import { badge, el, failure, refresh, short } from "./ui.js";

/** Each section's title, its listing, and the page of one item. */
const SECTIONS = new Map([
  ["", ["Overview", overview]],
  ["keys", ["Keys", keys, key]],
  ["references", ["References", references, reference]],
  ["identities", ["Identities", identities]],
  ["approvals", ["Approvals", approvals]],
  ["audit", ["Audit log", audit, record]],
]);

const brand = () => el("div.brand", null, el("img", { src: "console/icon.svg", alt: "" }), "Keyvouch");

/** Counts navigations, so that a slow page never replaces a later one. */
let visits = 0;

async function show() {
  const visit = ++visits;
  const page = session.token() ? await frame().catch(signIn) : signIn();
  if (visit === visits) document.body.replaceChildren(...page);
}

/** @returns {Promise<Node[]>} */
async function frame() {
  const status = await call("GET", "/status");
  session.roles = status.roles;
  const own = [...new Set(status.roles.filter((role) => !role.startsWith("sealer:")).map((role) => role.split(":")[1]))];
  if (!session.namespace() && !own.includes("*")) session.narrow(own[0] ?? "");

  const [route, query] = location.hash.replace(/^#\/?/, "").split("?");
  const [section, ...rest] = route.split("/");
  const [title, all, one] = SECTIONS.get(section) ?? SECTIONS.get("");
  document.title = `${title} · Keyvouch`;
  const content = await (rest.length && one ? one(rest.join("/")) : all(new URLSearchParams(query))).catch(failure);

  const narrow = (event) => (session.narrow(event.target.value.trim()), refresh());
  const find = (event) => {
    event.preventDefault();
    location.hash = `#/audit/${encodeURIComponent(new FormData(event.target).get("id").trim())}`;
  };
  const signOut = () => (session.signOut(), refresh());
  return [
    el("aside", null,
      brand(),
      el("label", null, "Namespace",
        el("input", { list: "namespaces", placeholder: "all", value: session.namespace(), change: narrow }),
        el("datalist", { id: "namespaces" }, own.filter((name) => name !== "*").map((value) => el("option", { value })))),
      el("nav", null, [...SECTIONS].map(([name, [label]]) => el("a", { href: `#/${name}`, "aria-current": label === title && "page" }, label))),
      el("form", { submit: find }, el("label", null, "Explain an id", el("input", { name: "id", required: true, placeholder: "denial or request" }))),
      el("footer", null,
        status.dev && badge("dev deployment", "warn"),
        el("span", null, "Pin ", short(status.pin, 12)),
        el("span", null, `${status.actor} · ${status.version}`),
        el("button.plain", { click: signOut }, "Sign out"))),
    el("main", null, el("div", { id: "alerts" }), content),
  ];
}

/** @type {(error?: Error & {code?: string}) => Node[]} */
function signIn(error) {
  if (error?.code === "UNAUTHENTICATED") session.signOut();
  const token = el("input", { type: "password", name: "token", required: true, autocomplete: "off", autofocus: true });
  const submit = (event) => {
    event.preventDefault();
    // No token has other characters, and a header could not carry them.
    session.signIn(token.value.trim().replace(/[^!-~]/g, "?"));
    show();
  };
  return [
    el("form.card.sign-in", { submit },
      brand(),
      el("p.muted", null, "Sign in with an administrator's token, or a JWT from your identity provider. It stays in this tab."),
      error && failure(error),
      el("label", null, "Token", token),
      el("button.primary", null, "Sign in")),
  ];
}

window.addEventListener("hashchange", show);
show();
