// Builds elements and spells numbers. Text only ever becomes text nodes, so no name is markup.

export const byId = (id) => document.getElementById(id);

// make("span.pill.good", "Up"); children that are null, false or empty are left out.
export function make(kind, ...children) {
  const [tag, ...classes] = kind.split(".");
  const element = document.createElement(tag);
  element.className = classes.join(" ");
  element.append(...children.flat().filter(Boolean));
  return element;
}

// Replaces only what has changed, so that a selection survives, and a link stays under the pointer.
export function show(id, ...children) {
  const now = byId(id);
  const next = now.cloneNode(false);
  next.append(...children.flat().filter(Boolean));
  patch(now, next);
}

function patch(now, next) {
  if (now.isEqualNode(next)) return;
  if (!now.cloneNode(false).isEqualNode(next.cloneNode(false))) return now.replaceWith(next);
  const [old, wanted] = [[...now.childNodes], [...next.childNodes]];
  for (const extra of old.slice(wanted.length)) extra.remove();
  wanted.forEach((child, index) => old[index] ? patch(old[index], child) : now.append(child));
}

// A link to the page of a "volume" or a "node".
export function link(kind, name) {
  const anchor = make("a", make("b", name));
  anchor.href = `#${kind}/${encodeURIComponent(name)}`;
  return anchor;
}

export function titled(element, title) {
  if (title) element.title = title;
  return element;
}

// Each part is [share of the whole, tone].
export function bar(...parts) {
  return make("div.bar", parts.map(([share, tone]) => {
    const part = make(`i.${tone}`);
    part.style.width = `${(100 * share).toFixed(1)}%`;
    return part;
  }));
}

export function table(headings, rows, nothing) {
  if (!rows.length) return make("p.empty", nothing);
  const cells = headings.map((text) => make(text.startsWith(">") ? "th.end" : "th", text.replace(">", "")));
  return make("table", make("thead", make("tr", cells)), make("tbody", rows));
}

export const figure = (label, value) => make("div", make("span.quiet", label), make("b", value));
export const count = (number, noun, nouns = `${noun}s`) => `${number} ${number === 1 ? noun : nouns}`;
export const words = (name) => name.replace(/[-_]/g, " ").replace(/^./, (first) => first.toUpperCase());

export function size(bytes) {
  const power = Math.min(6, Math.floor(Math.log2(Math.max(1, bytes)) / 10));
  const value = bytes / 1024 ** power;
  return `${value.toFixed(power && value < 100 ? 1 : 0)} ${["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"][power]}`;
}

export function duration(seconds, places = seconds < 10 ? 2 : 0) {
  for (const [unit, length] of [["days", 86400], ["h", 3600], ["min", 60]]) {
    if (seconds >= 2 * length) return `${+(seconds / length).toFixed(1)} ${unit}`;
  }
  return `${seconds.toFixed(places)} s`;
}

// Rounds down, so that any downtime at all keeps it below 100.
export function percent(share) {
  if (share >= 1) return "100%";
  const places = Math.min(8, Math.max(2, Math.ceil(-Math.log10(1 - share)) - 1));
  return `${(Math.floor(share * 10 ** (places + 2)) / 10 ** places).toFixed(places)}%`;
}

export function when(milliseconds) {
  const date = new Date(milliseconds);
  const today = date.toDateString() === new Date().toDateString();
  const day = today ? "" : `${date.toLocaleDateString([], { month: "short", day: "numeric" })} `;
  return titled(make("time.quiet", day + date.toLocaleTimeString([], { hourCycle: "h23" })), date.toString());
}
