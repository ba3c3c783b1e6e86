// The nodes, the volumes and their copies.

import { bar, byId, count, duration, figure, link, make, show, size, table, titled, words } from "./parts.js";

const MAX_ROWS = 50;
const WORST_FIRST = ["unavailable", "recovering", "degraded", "healthy"];

export function showStatus(status) {
  const { nodes, volumes } = status;
  showVerdict(...judge(status));
  show("counts",
    figure("Nodes up", `${nodes.filter((node) => node.up).length} / ${nodes.length}`),
    figure("Volumes healthy", `${volumes.filter((each) => each.state === "healthy").length} / ${volumes.length}`));
  show("warnings", status.warnings.map((text) => make("p", text)));
  show("nodes", nodes.map((node) => nodeCard(node, status)));
  showVolumes(status);
}

export function showVerdict(tone, headline, detail) {
  byId("summary").className = tone;
  document.title = tone === "good" ? "Goldrush" : `${headline} · Goldrush`;
  show("verdict", make("h1", headline), make("p", detail));
}

function judge({ nodes, volumes, master, paused, warnings }) {
  if (paused) return ["bad", "The cluster is paused", paused];
  for (const state of WORST_FIRST.slice(0, -1)) {
    const found = volumes.filter((volume) => volume.state === state);
    if (found.length === 1) return [state, `${found[0].name} is ${state}`, found[0].reason];
    if (found.length) return [state, `${found.length} volumes are ${state}`, `${found[0].name}: ${found[0].reason}`];
  }
  if (!master) return ["warn", "There is no master", "Volumes keep serving, but none could fail over."];
  const down = nodes.filter((node) => !node.up);
  if (down.length) return ["warn", `${count(down.length, "node is", "nodes are")} down`, "No volume is short of a copy."];
  if (warnings.length) return ["warn", "The cluster needs attention", "Every copy is in sync."];
  if (!volumes.length) return ["good", "The cluster is ready", "Make a volume with: goldrush volume create NAME"];
  return ["good", "Everything is healthy", "Every copy is in sync."];
}

function nodeCard(node, { volumes, master }) {
  const held = volumes.filter((volume) => volume.copies.some((copy) => copy.node === node.name));
  const led = held.filter((volume) => volume.primary === node.name).length;
  const duties = node.witness ? "Witness" : `${count(led, "primary", "primaries")}, ${count(held.length - led, "mirror")}`;
  const used = 1 - node.free_bytes / node.total_bytes;
  const badDisks = node.disks.filter((disk) => !["ok", "draining"].includes(disk.state)).length;
  const troubled = node.sick || node.etcd_trouble || node.nearly_full || badDisks;
  return make(`div.node.${node.up ? (troubled ? "warn" : "good") : "bad"}`,
    make("div.row",
      link("node", node.name),
      make("span.quiet", [node.address, node.zone].filter(Boolean).join(" · ")),
      make("span.push"),
      node.name === master && make("span.pill.gold", "Master"),
      node.draining && make("span.pill.busy", "Draining"),
      badDisks > 0 && make("span.pill.bad", `${count(badDisks, "disk")} out`),
      node.etcd_trouble && make("span.pill.bad", "etcd down"),
      make("span.pill.dot", node.up ? (node.sick ? "Sick" : "Up") : "Down")),
    make("div.row.quiet", duties, node.disks.length > 1 && ` · ${node.disks.length} disks`, node.up && node.total_bytes > 0 && make("span.push", `${size(node.free_bytes)} free`)),
    node.up ? node.total_bytes > 0 && bar([used, node.nearly_full ? "bad" : "plain"]) : make("div.quiet", node.detail));
}

function showVolumes({ volumes, nodes }) {
  const down = new Set(nodes.filter((node) => !node.up).map((node) => node.name));
  const found = filtered(volumes)
    .sort((a, b) => WORST_FIRST.indexOf(a.state) - WORST_FIRST.indexOf(b.state) || a.name.localeCompare(b.name));
  const rows = found.slice(0, MAX_ROWS).map((volume) => make("tr",
    make("td", link("volume", volume.name), volume.critical && make("div.quiet", "critical")),
    make("td", make(`span.pill.dot.${volume.state}`, words(volume.state))),
    make("td", make("div.row",
      volume.copies.toSorted((a, b) => b.in_sync - a.in_sync).map((copy) => copyChip(copy, volume, down)),
      volume.relayed_mounts.length > 0 && make("span.pill.warn", count(volume.relayed_mounts.length, "relayed mount")),
      volume.reason && !volume.copies.some((copy) => copy.catch_up) && make("span.quiet", volume.reason))),
    make("td.end", String(volume.epoch)),
    make("td.end", size(volume.used_bytes), volume.nearly_full && make("div", make("span.pill.warn", "Nearly full")))));
  show("volumes",
    table(["Name", "State", "Copies", ">Epoch", ">Used"], rows, volumes.length ? "No volume has such a name." : "No volumes yet."),
    found.length > MAX_ROWS && make("p.empty", `And ${found.length - MAX_ROWS} more: filter by name to see them.`));
}

export function filtered(volumes) {
  const wanted = byId("filter").value.trim().toLowerCase();
  return volumes.filter((volume) => volume.name.toLowerCase().includes(wanted));
}

export function copyChip(copy, volume, down) {
  const chip = (tone, role, extra) => titled(
    make(`div.copy.${tone}`, make("span", link("node", copy.node), make("small", role)), extra), copy.detail);
  if (down.has(copy.node)) return chip("bad", "down");
  if (copy.catch_up) {
    const { share, moved_bytes: moved, seconds_left: left } = copy.catch_up;
    const progress = `${Math.floor(100 * share)}% · ${size(moved)}${left ? ` · ${duration(Math.ceil(left), 0)} left` : ""}`;
    return chip("busy", progress, bar([share, "busy"]));
  }
  if (copy.condition === "failed") return chip("bad", "failed");
  if (copy.node === volume.primary) return copy.condition === "serving" ? chip("gold", "primary") : chip("busy", "taking over");
  return copy.in_sync ? chip("plain", "mirror") : chip("warn", "out of sync");
}
