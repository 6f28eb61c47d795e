// Live identities, and changes that await a second person.

import { call, pages, path, session } from "./api.js";
import { isLive } from "./audit.js";
import { badge, card, confirmed, el, empty, heading, link, list, listing, mono, short, when } from "./ui.js";

/** @returns {Promise<Node[]>} */
export async function identities() {
  const columns = {
    Identity: ({ id }) => link(`audit?period=30d&actor=identity:${id}`, short(id)),
    Namespace: (identity) => identity.namespace,
    Platform: ({ facts }) => list([mono(facts.platform), facts.basis === "simulated" && badge(facts.basis, "warn"), facts.debug && badge("debug", "bad")]),
    References: ({ namespace, references }) => list(references.map((name) => link(`references/${namespace}/${name}`, name))),
    Enrolled: (identity) => when(identity.created),
    Expires: (identity) => when(identity.expires),
    "": ({ id, namespace }) => session.administers(namespace) &&
      confirmed("Revoke", () => "This running instance gets no more keys. It keeps those that it has.", () => call("DELETE", path`/identities/${id}`)),
  };
  const nothing = empty("No guest is enrolled", "A guest of an approved build enrols by itself when it first asks for a key.", "keyvouch unseal model.sealed /run/model");
  return [heading("Identities", "The guests that have enrolled, and whose results still hold."), card(null, await listing(pages("/identities"), columns, nothing, isLive))];
}

/** @returns {Promise<Node[]>} */
export async function approvals() {
  const decide = (label, method, { id, change }, tone) => confirmed(label, () => el("pre", null, change), () => call(method, path`/approvals/${id}`), tone);
  const columns = {
    Change: (approval) => el("pre", null, approval.change),
    Namespace: (approval) => approval.namespace,
    "Asked by": (approval) => mono(approval.actor),
    Lapses: (approval) => when(approval.expires),
    "": (approval) => el("div.actions", null,
      approval.approver && badge(`approved by ${approval.approver}`, "good"),
      session.administers(approval.namespace) && [
        !approval.approver && decide("Approve", "POST", approval, "primary"),
        decide("Reject", "DELETE", approval, "danger"),
      ]),
  };
  const nothing = empty("Nothing awaits approval", "A namespace can demand a second person for whatever widens access or destroys a key.", "keyvouch approval require");
  return [heading("Approvals", "Once a change is approved, its author repeats it."), card(null, await listing(pages("/approvals"), columns, nothing))];
}
