// One audit record. For a denial: each gate with expected beside seen, and the way to approve the build.

import { call, everything, pages, path, session } from "./api.js";
import { outcome } from "./audit.js";
import { badge, button, card, confirmed, el, fields, heading, link, list, mono, table, when } from "./ui.js";

/** The denials that a new reference can mend. */
const UNAPPROVED = ["MEASUREMENT_REJECTED", "REFERENCE_NOT_ALLOWED"];

const GATES = {
  "": (check) => badge(check.passed ? "pass" : "fail", check.passed ? "good" : "bad"),
  Gate: (check) => check.gate,
  Claim: (check) => mono(check.claim),
  Expected: (check) => el("span.mono.value", null, check.expected),
  Seen: (check) => el(check.passed ? "span.mono.value" : "span.mono.value.differs", null, check.seen),
};

/** @type {(id: string) => Promise<Node[]>} */
export async function record(id) {
  const record = await call("GET", path`/audit/${id}`);
  const { code, facts, checks = [] } = record;
  const canApprove = UNAPPROVED.includes(code) && facts && facts.platform !== "software" && session.administers(record.namespace);
  return [
    heading([code ? "A guest was refused" : record.action, " ", outcome(record)], [when(record.time), " · ", mono(record.id)]),
    code && el("div.notice.bad", null, el("strong", null, code), " ", record.detail),
    gates("What failed", checks.filter((check) => !check.passed)),
    code === "REFERENCE_NOT_ALLOWED" && session.administers(record.namespace) && (await admission(record)),
    canApprove && (await approval(record)),
    gates("What passed", checks.filter((check) => check.passed)),
    card("Request", fields([
      ["Action", record.action],
      record.namespace && ["Namespace", record.namespace],
      record.key && ["Key", [link(`keys/${record.key}`, record.key), record.version && ` version ${record.version}`]],
      ["Actor", link(`audit?period=30d&actor=${encodeURIComponent(record.actor)}`, mono(record.actor))],
      record.references && ["References", list(record.references.map((name) => el("span", null, name)))],
      record.approvers && ["Approved by", record.approvers.join(", ")],
      !code && record.detail && ["Detail", mono(record.detail)],
      ...Object.entries(record.context ?? {}).map(([name, value]) => [`Context ${name}`, mono(value)]),
      record.request_id && ["Request id", mono(record.request_id)],
    ])),
    facts && evidence("What the Evidence showed", facts),
    (facts?.devices ?? []).map((device, index) => evidence(`GPU ${index}`, device)),
  ];
}

/** @type {(title: string, checks: any[]) => HTMLElement | false} */
const gates = (title, checks) => checks.length > 0 && card(title, table(GATES, checks));

/** @type {(title: string, facts: any) => HTMLElement} */
const evidence = (title, facts) =>
  card(title, fields([
    ["Platform", list([el("span", null, facts.platform), badge(facts.basis, facts.basis === "hardware" ? "good" : "warn"), facts.debug && badge("debug", "bad")])],
    facts.tcb_status && ["TCB status", [facts.tcb_status, " ", (facts.advisories ?? []).join(", ")]],
    Object.keys(facts.tcb).length > 0 && ["TCB", mono(Object.entries(facts.tcb).map((pair) => pair.join(" ")).join(" · "))],
    ...Object.entries(facts.measurements).map(([name, value]) => [name, mono(value)]),
  ]));

/** @type {(record: any) => Promise<HTMLElement | false>} For a build that is approved already, but not for this key. */
async function admission({ key, namespace, references = [] }) {
  const { allow } = await call("GET", path`/keys/${key}`);
  const missing = references.filter((name) => !allow.some((allowed) => allowed.name === name));
  const offer = (name) => confirmed(`Allow ${name}`, () => `Every guest that matches ${name} will be able to use ${key}.`,
    () => call("PATCH", path`/keys/${key}`, { allow: [`${namespace}/${name}`] }), "primary");
  return missing.length > 0 && card("Let this build use the key",
    el("div.approve", null, el("p.muted", null, `The build is approved, but ${key} does not allow it.`), el("div.actions", null, missing.map(offer))));
}

/** @type {(record: any) => Promise<HTMLElement>} */
async function approval(record) {
  const keys = (await everything(pages("/keys", { namespace: record.namespace }))).map((key) => key.name);
  const boxes = keys.map((key) => el("input", { type: "checkbox", value: key, checked: key === record.key }));
  const name = el("input", { name: "reference", required: true, pattern: "[A-Za-z0-9_\\-][A-Za-z0-9._\\-]*", placeholder: "inference-v2" });
  // Any step may wait for a second person. Pressing the button again takes up where that left off.
  const approve = async () => {
    if (!name.reportValidity()) return;
    const isIdle = boxes.length > 0 && !boxes.some((box) => box.checked);
    if (isIdle) throw new Error("Tick the keys that this build may use. A guest is refused before it names one, so none is ticked for you.");
    const reference = `${record.namespace}/${name.value}`;
    if (!name.readOnly) await call("POST", "/references", { name: reference, from: { denial: record.id } });
    name.readOnly = true;
    for (const box of boxes.filter((box) => box.checked && !box.disabled)) {
      await call("PATCH", path`/keys/${box.value}`, { allow: [reference] });
      box.disabled = true;
    }
    location.hash = `#/references/${reference}`;
  };
  const submit = button("Approve this build", approve, "primary");
  return card("Approve this build",
    el("form.approve", { submit: (event) => (event.preventDefault(), submit.click()) },
      el("p.muted", null, "Anyone can cause a denial. Approve only if the measurements below are those of a build that you made."),
      el("label", null, "Name of the new reference", name),
      keys.length > 0 && el("fieldset", null, el("legend", null, "Let it use"), boxes.map((box) => el("label.check", null, box, box.value))),
      submit));
}
