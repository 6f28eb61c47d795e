// Keys, with their versions and holders.

import { call, namespaceOf, pages, path, session } from "./api.js";
import { badge, card, confirmed, el, empty, fields, heading, link, list, listing, mono, short, when } from "./ui.js";

/** @type {(item: any) => HTMLElement} Of a key or of one version. */
function state(item) {
  if (item.destroyed) return badge("destroyed", "bad");
  if (item.destroy_at) return badge("marked for destruction", "bad");
  return item.enabled ? badge("enabled", "good") : badge("disabled", "warn");
}

/** @type {(key: any) => Node} */
const allowed = (key) =>
  list(key.allow.map(({ name }) => (/[*:]/.test(name) ? mono(name) : link(`references/${namespaceOf(key.name)}/${name}`, name))));

/** @type {(key: any) => Node} */
const accepted = (key) => list(key.accept.map((what) => badge(what, "warn")));

/** @returns {Promise<Node[]>} */
export async function keys() {
  const columns = {
    Name: (key) => link(`keys/${key.name}`, key.name),
    Type: (key) => mono(key.type),
    Version: (key) => key.version,
    State: state,
    Allows: allowed,
    Accepts: accepted,
    Created: (key) => when(key.created),
  };
  const nothing = empty("No keys yet", "A key serves the guests that match a reference it allows.", "keyvouch key create model --allow inference");
  return [heading("Keys", "Keys and secrets, and the builds that may use them."), card(null, await listing(pages("/keys"), columns, nothing))];
}

/** @type {(name: string) => Promise<Node[]>} */
export async function key(name) {
  const key = await call("GET", path`/keys/${name}`);
  const of = (route) => (after) => call("GET", route + path`/${key.name}`, { after });
  const [versions, holders] = await Promise.all([
    listing(of("/key-versions"), { Version: (item) => item.version, State: state, Created: (item) => when(item.created) }),
    listing(of("/key-holders"), {
      Version: (holder) => holder.version,
      Holder: (holder) => link(`audit?period=30d&actor=${encodeURIComponent(holder.actor)}`, short(holder.actor, 32)),
      Releases: (holder) => holder.releases,
      First: (holder) => when(holder.first),
      Latest: (holder) => when(holder.last),
    }, empty("Nobody has received it", "Each guest that does shows here, with the version that it got.")),
  ]);
  const change = (body) => () => call("PATCH", path`/keys/${key.name}`, body);
  const actions = session.administers(namespaceOf(key.name)) && !key.destroy_at && [
    !["secret", "identity"].includes(key.type) &&
      confirmed("Rotate", () => "New data keys go under a new version. Earlier ones still open.", change({ rotate: true }), "primary"),
    key.enabled
      ? confirmed("Disable", () => `No guest gets anything under ${key.name} until it is enabled again.`, change({ enabled: false }))
      : confirmed("Enable", () => `Approved guests can use ${key.name} again.`, change({ enabled: true }), "primary"),
  ];
  return [
    heading([key.name, " ", state(key)], link(`audit?key=${encodeURIComponent(key.name)}`, "Its records in the audit log"), actions),
    card("Rules", fields([
      ["Type", mono(key.type)],
      ["Allows", allowed(key)],
      ["Accepts", accepted(key)],
      key.held_in && ["Held in", key.held_in],
      key.rotate_at && ["Next rotation", when(key.rotate_at)],
      key.destroy_at && ["Destruction", when(key.destroy_at)],
      key.policy && [`Policy ${key.policy_version}`, el("pre", null, key.policy)],
    ])),
    card("Versions", versions),
    card("Holders", holders),
  ];
}
