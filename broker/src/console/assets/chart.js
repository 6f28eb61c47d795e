// Releases and denials over time.

import { call, session } from "./api.js";
import { card, el, empty } from "./ui.js";

/** Each period's length, and the seconds in one bar. */
export const PERIODS = { "1h": [3600, 60], "24h": [86400, 1800], "7d": [604800, 10800], "30d": [2592000, 43200] };
const [WIDTH, HEIGHT, LEFT, TOP, BOTTOM] = [1000, 190, 44, 10, 24];

/**
 * @param {string} period A key of PERIODS.
 * @param {{key?: string, actor?: string, outcome?: string}} [filters]
 * @returns {Promise<{node: HTMLElement, released: number, denied: number}>}
 */
export async function activity(period, { outcome, ...filters } = {}) {
  const [length, step] = PERIODS[period];
  const start = (Math.floor(Date.now() / 1000 / step) + 1) * step - length;
  const since = new Date(start * 1000).toISOString();
  const chosen = (slot, name) => (!outcome || outcome === name ? slot[name] : 0);
  const slots = (await call("GET", "/audit-activity", { namespace: session.namespace(), ...filters, since, step }))
    .map((slot) => ({ from: slot.from, released: chosen(slot, "released"), denied: chosen(slot, "denied") }))
    .filter((slot) => slot.released + slot.denied > 0);
  const [released, denied] = ["released", "denied"].map((outcome) => slots.reduce((sum, slot) => sum + slot[outcome], 0));
  const legend = el("span.legend", null, el("span.released", null, `${released} released`), el("span.denied", null, `${denied} denied`));
  const drawing = slots.length
    ? draw(slots, start, length, step)
    : empty("Nothing was asked for", "Releases and denials show here as guests ask for keys.");
  return { node: card([`Last ${period}`, legend], drawing), released, denied };
}

/** @type {(slots: any[], start: number, length: number, step: number) => Element} */
function draw(slots, start, length, step) {
  const most = Math.max(2, ...slots.map((slot) => slot.released + slot.denied));
  const power = 10 ** Math.floor(Math.log10(most));
  const top = [2, 4, 6, 8, 10].map((times) => times * power).find((round) => round >= most);
  const x = (seconds) => LEFT + ((seconds - start) / length) * (WIDTH - LEFT);
  const y = (count) => HEIGHT - BOTTOM - (count / top) * (HEIGHT - BOTTOM - TOP);
  const clock = length > 86400 ? { month: "short", day: "numeric" } : { hour: "2-digit", minute: "2-digit", hour12: false };

  const grid = [0, top / 2, top].map((count) => [
    el("line", { x1: LEFT, x2: WIDTH, y1: y(count), y2: y(count) }),
    el("text", { x: LEFT - 8, y: y(count) + 4, "text-anchor": "end" }, count.toLocaleString("en", { notation: "compact" })),
  ]);
  const times = [0, 1, 2, 3, 4, 5].map((sixth) => start + (length * sixth) / 6).map((seconds) =>
    el("text", { x: x(seconds), y: HEIGHT - 6 }, new Date(seconds * 1000).toLocaleString("en", clock)));
  const bars = slots.map(({ from, released, denied }) => {
    const place = { x: x(Date.parse(from) / 1000) + 1, width: x(start + step) - LEFT - 3, rx: 1.5 };
    return el("g", null,
      el("title", null, `${new Date(from).toLocaleString()}: ${released} released, ${denied} denied`),
      el("rect.released", { ...place, y: y(released), height: y(0) - y(released) }),
      el("rect.denied", { ...place, y: y(released + denied), height: y(0) - y(denied) }));
  });
  return el("svg.chart", { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, role: "img", "aria-label": "Releases and denials over time" }, grid, times, bars);
}
