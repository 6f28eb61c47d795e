// The overview, and the audit log.

import { pages } from "./api.js";
import { PERIODS, activity } from "./chart.js";
import { badge, card, el, empty, heading, link, listing, mono, short, table, when } from "./ui.js";

const TONES = { released: "good", denied: "bad", attested: "info", changed: "plain" };

/** @type {(record: any) => HTMLElement} */
export const outcome = (record) => badge(record.outcome, TONES[record.outcome]);

const COLUMNS = {
  When: (record) => link(`audit/${record.id}`, when(record.time)),
  Outcome: outcome,
  Action: (record) => record.action,
  Key: (record) => record.key && link(`keys/${record.key}`, record.key),
  Actor: (record) => short(record.actor, 22),
  Cause: (record) => record.code && link(`audit/${record.id}`, mono(record.code)),
};

/** @returns {Promise<Node[]>} */
export async function overview() {
  const [chart, denials, keys, identities] = await Promise.all([
    activity("24h"),
    pages("/audit", { outcome: "denied", newest_first: true })(),
    pages("/keys")(),
    pages("/identities")(),
  ]);
  const count = (page, keep = () => true) => `${page.items.filter(keep).length}${page.next ? "+" : ""}`;
  const tile = (route, label, value, tone = "plain") =>
    el(`a.tile.${tone}`, { href: `#/${route}` }, el("span.muted", null, label), el("strong", null, value.toLocaleString("en")));
  const { Outcome, ...columns } = COLUMNS;
  return [
    heading("Overview", "What guests asked for in the last day."),
    el("div.tiles", null,
      tile("audit?outcome=released", "Released", chart.released),
      tile("audit?outcome=denied", "Denied", chart.denied, chart.denied ? "bad" : "plain"),
      tile("keys", "Keys", count(keys)),
      tile("identities", "Live identities", count(identities, isLive))),
    chart.node,
    card("Latest denials", denials.items.length
      ? table(columns, denials.items.slice(0, 8))
      : empty("No guest has been refused", "A refused guest shows here, with what was expected beside what was seen.")),
  ];
}

/** @type {(identity: any) => boolean} */
export const isLive = (identity) => !identity.revoked && Date.parse(identity.expires) > Date.now();

/** @type {(query: URLSearchParams) => Promise<Node[]>} */
export async function audit(query) {
  const { outcome = "", key = "", actor = "" } = Object.fromEntries(query);
  const period = Object.hasOwn(PERIODS, query.get("period")) ? query.get("period") : "24h";
  const since = new Date(Date.now() - PERIODS[period][0] * 1000).toISOString();
  const apply = (event) => {
    event.preventDefault();
    location.hash = `#/audit?${new URLSearchParams([...new FormData(form)].filter(([, value]) => value))}`;
  };
  const choice = (label, name, chosen, options) => el("label", null, label,
    el("select", { name, change: apply }, options.map((value) => el("option", { value, selected: value === chosen }, value || "any"))));
  const text = (label, name, value, placeholder) => el("label", null, label, el("input", { name, value, placeholder }));
  const form = el("form.filters", { submit: apply },
    choice("Period", "period", period, Object.keys(PERIODS)),
    choice("Outcome", "outcome", outcome, ["", ...Object.keys(TONES)]),
    text("Key", "key", key, "default/model"),
    text("Actor", "actor", actor, "identity:…"),
    el("button.plain", null, "Filter"));
  const load = pages("/audit", { outcome, key, actor, since, newest_first: true });
  const [chart, records] = await Promise.all([
    activity(period, { key, actor, outcome }),
    listing(load, COLUMNS, empty("No record matches", "Try a longer period, or fewer filters.")),
  ]);
  const hasBars = ["", "released", "denied"].includes(outcome);
  return [heading("Audit log", "Every release, denial and change, newest first."), form, hasBars && chart.node, card(null, records)];
}
