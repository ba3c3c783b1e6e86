// Line graphs of a history: a list of [age in seconds, point or null], oldest first.

import { duration, make, size } from "./parts.js";

const WIDTH = 600;
const HEIGHT = 100;
const SHORTEST_SPAN = 60;

const number = (value) => value.toLocaleString("en", { maximumFractionDigits: value < 10 ? 1 : 0 });
const milliseconds = (seconds) => `${(1000 * seconds).toLocaleString("en", { maximumSignificantDigits: 3 })} ms`;

// Each line is [field of a point, label, tone]. `base` is what one unit of the scale is a power of.
const GRAPHS = [
  { title: "Calls", spell: (value) => `${number(value)}/s`, least: 10, base: 1000, lines: [["calls", "All", "gold"]] },
  { title: "Throughput", spell: (value) => `${size(value)}/s`, least: 1024, base: 1024, lines: [["read_bytes", "Read", "blue"], ["written_bytes", "Written", "gold"]] },
  { title: "Latency", spell: milliseconds, least: 0.001, base: 1000, lines: [["median", "Median", "blue"], ["p99", "99%", "gold"]] },
];

export const graphs = (history) => GRAPHS.map((kind) => graph(kind, history));

function graph({ title, spell, least, base, lines }, history) {
  const span = Math.max(SHORTEST_SPAN, Math.ceil((history[0]?.[0] ?? 0) / 60) * 60);
  const values = history.flatMap(([, point]) => lines.map(([field]) => point?.[field] ?? 0));
  const top = roundedUp(Math.max(least, ...values), base);
  const picture = svg("svg", { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, preserveAspectRatio: "none", role: "img", "aria-label": title });
  picture.append(...lines.map(([field, , tone]) => svg("path", { class: tone, d: path(history, field, span, top) })));
  const latest = history.at(-1)?.[1];
  return make("section.card.graph",
    make("div.heading", make("h2", title), make("div.row", lines.map(([field, label, tone]) =>
      make(`span.dot.${tone}`, make("span.quiet", `${label} `), latest?.[field] == null ? "–" : spell(latest[field]))))),
    make("div.body",
      make("span.quiet", spell(top)),
      picture,
      make("div.row.quiet", `${duration(span, 0)} ago`, make("span.push", "now"))));
}

// A line is broken where nothing is known, as during a failover. A lone point shows as a dot.
function path(history, field, span, top) {
  let isBroken = true;
  return history.map(([age, point]) => {
    const value = point?.[field];
    const wasBroken = isBroken;
    isBroken = value == null;
    if (isBroken) return "";
    const place = `${(WIDTH * (1 - age / span)).toFixed(1)} ${(HEIGHT * (1 - value / top)).toFixed(1)}`;
    return wasBroken ? `M${place}h0` : `L${place}`;
  }).join("");
}

function roundedUp(value, base) {
  const unit = base ** Math.floor(Math.log(value) / Math.log(base) + 1e-9);
  return unit * [1, 2, 5, 10, 20, 50, 100, 200, 500, base].find((step) => unit * step >= value * (1 - 1e-9));
}

function svg(tag, attributes) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  return element;
}
