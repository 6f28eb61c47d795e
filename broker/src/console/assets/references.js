// References: the approved builds.

import { call, namespaceOf, pages, path, session } from "./api.js";
import { badge, card, confirmed, empty, fields, heading, link, listing, mono, when } from "./ui.js";

/** @type {(reference: any) => HTMLElement} */
function state({ revoked, expects }) {
  if (revoked) return badge("revoked", "bad");
  if (Date.parse(expects.not_after) < Date.now()) return badge("expired", "warn");
  return Date.parse(expects.not_before) > Date.now() ? badge("not yet valid", "warn") : badge("active", "good");
}

/** @type {(tcb: ?Object<string, number>) => HTMLElement} */
const floors = (tcb) => mono(Object.entries(tcb ?? {}).map(([name, floor]) => `${name} ≥ ${floor}`).join(" · "));

/** @returns {Promise<Node[]>} */
export async function references() {
  const columns = {
    Name: (reference) => link(`references/${reference.name}`, reference.name),
    Platform: (reference) => mono(reference.expects.platform),
    State: state,
    "TCB floors": (reference) => floors(reference.expects.tcb),
    Added: (reference) => when(reference.created),
  };
  const nothing = empty("No build is approved", "Approve one from its Evidence, or start a guest and approve it from its denial.", "keyvouch reference add inference --from-evidence evidence/");
  return [heading("References", "The builds that are approved."), card(null, await listing(pages("/references"), columns, nothing))];
}

/** @type {(name: string) => Promise<Node[]>} */
export async function reference(name) {
  const reference = await call("GET", path`/references/${name}`);
  const { measurements = {}, gpus, tcb, grace, ...expects } = reference.expects;
  const values = (named) => Object.entries(named).map(([name, value]) => [name, value === "any" ? badge("any", "warn") : mono(value)]);
  const impact = async () => {
    const { items, next } = await call("POST", "/reference-impacts", { reference: reference.name });
    return `This is for good. Live identities that match it: ${items.length}${next ? " or more" : ""}.`;
  };
  const revoke = !reference.revoked && session.administers(namespaceOf(reference.name)) &&
    confirmed("Revoke", impact, () => call("DELETE", path`/references/${reference.name}`));
  return [
    heading([reference.name, " ", state(reference)], ["Added ", when(reference.created)], revoke),
    card("Conditions", fields([
      ["Platform", mono(expects.platform)],
      tcb && ["TCB floors", floors(tcb)],
      grace && ["Grace", [floors(grace.tcb), ", ending ", when(grace.until)]],
      expects.not_before && ["Valid from", expects.not_before],
      expects.not_after && ["Valid until", expects.not_after],
      expects.service_account && ["Service account", mono(expects.service_account)],
      ["Credential", expects.require_credential ? "required" : "not required"],
      ["Revocation check", expects.require_revocation_check ? "required" : "not required"],
    ])),
    Object.keys(measurements).length > 0 && card("Measurements", fields(values(measurements))),
    gpus && card(`At least ${gpus.count} GPUs`, fields(values(gpus.measurements))),
  ];
}
