// The page of one volume, and that of one node.

import { eventItems } from "./events.js";
import { graphs } from "./graph.js";
import { bar, byId, count, figure, link, make, show, size, when, words } from "./parts.js";
import { copyChip } from "./status.js";

const MAX_ROWS = 200;
const DISK_TONES = { ok: "good", draining: "busy", sick: "warn" };

// `route` is { kind, name }. The feeds that have not answered yet are null.
export function showPage(route, { status, events, tables, history }) {
  const subject = status[`${route.kind}s`].find((each) => each.name === route.name);
  const page = !subject ? absent(route) : route.kind === "volume" ? volumePage(subject, status, tables) : nodePage(subject, status);
  byId("page").classList.toggle("absent", !subject);
  byId("subject").className = page.tone;
  document.title = `${route.name} · Goldrush`;
  show("subject",
    make("div.title", make("span.quiet", words(route.kind)), make("div.row", make("h1", route.name), page.pills), make("p", page.detail)),
    make("div.figures", page.figures));
  show("graphs", graphs(history ?? []));
  show("tables", page.tables.map(tableCard));
  const own = [...(events ?? [])].reverse().filter(page.isAbout);
  show("own-events", own.length ? eventItems(own) : make("li.quiet", "None among the cluster's latest."));
}

function absent({ kind }) {
  return { tone: "warn", pills: [], detail: `The cluster knows no such ${kind} just now.`, figures: [], tables: [], isAbout: () => false };
}

function volumePage(volume, status, tables) {
  const down = new Set(status.nodes.filter((node) => !node.up).map((node) => node.name));
  const settings = [count(volume.wanted_copies, "copy", "copies"), volume.durability, volume.critical && "critical", volume.raw_size && "raw"];
  const copies = volume.copies.map((copy) => {
    const disk = status.nodes.find((node) => node.name === copy.node)?.disks.find((each) => each.volumes.includes(volume.name));
    return [copyChip(copy, volume, down), disk?.path ?? "", disk?.total_bytes ? size(disk.free_bytes) : "", copy.detail];
  });
  const snapshots = volume.snapshots === undefined ? [] : [{
    title: "Snapshots", columns: ["Count", "Newest", "Space"], right: ["Space"], nothing: "None have been taken.",
    rows: volume.snapshots ? [[String(volume.snapshots), volume.newest_snapshot ? when(Date.parse(volume.newest_snapshot)) : "", size(volume.snapshot_bytes)]] : [],
  }];
  return {
    tone: volume.state,
    pills: [make(`span.pill.dot.${volume.state}`, words(volume.state)), volume.nearly_full && make("span.pill.warn", "Nearly full")],
    detail: volume.reason || settings.filter(Boolean).join(" · "),
    figures: [figure("Used", size(volume.used_bytes)), figure("Free", volume.total_bytes ? size(volume.free_bytes) : "–"), figure("Epoch", String(volume.epoch))],
    tables: [
      { title: "Copies", columns: ["Node", "Disk", "Free", "Notes"], right: ["Free"], rows: copies },
      ...(tables ?? [{ title: "Clients and locks", rows: [], nothing: "Asking the primary…" }]),
      ...snapshots,
    ],
    isAbout: (event) => event.service_id === volume.id,
  };
}

function nodePage(node, { volumes, nodes, master }) {
  const held = volumes.filter((volume) => volume.copies.some((copy) => copy.node === node.name));
  const down = new Set(nodes.filter((each) => !each.up).map((each) => each.name));
  const badDisk = node.disks.find((disk) => !["ok", "draining"].includes(disk.state));
  const trouble = node.detail || node.sick || (node.etcd_trouble && `Its etcd member ${node.etcd_trouble}`) || (badDisk && `Its disk ${badDisk.path} is ${badDisk.state}.`);
  const tone = !node.up ? "bad" : trouble ? "warn" : "good";
  const disks = node.disks.map((disk) => [
    make("b", disk.path),
    make(`span.pill.dot.${DISK_TONES[disk.state] ?? "bad"}`, disk.state === "ok" ? "OK" : words(disk.state)),
    disk.total_bytes ? make("div.usage", `${size(disk.free_bytes)} of ${size(disk.total_bytes)}`, bar([1 - disk.free_bytes / disk.total_bytes, disk.nearly_full ? "bad" : "plain"])) : "",
    String(disk.volumes.length),
    [disk.detail, disk.first && node.disks.length > 1 && "Holds the node's records", disk.set_aside.length && `Set aside: ${disk.set_aside.join(", ")}`].filter(Boolean).join(". "),
  ]);
  const copies = held.map((volume) => [
    link("volume", volume.name),
    make(`span.pill.dot.${volume.state}`, words(volume.state)),
    copyChip(volume.copies.find((copy) => copy.node === node.name), volume, down),
    node.disks.find((disk) => disk.volumes.includes(volume.name))?.path ?? "",
    size(volume.used_bytes),
  ]);
  return {
    tone,
    pills: [
      make(`span.pill.dot.${tone}`, node.up ? (node.sick ? "Sick" : "Up") : "Down"),
      node.name === master && make("span.pill.gold", "Master"),
      node.draining && make("span.pill.busy", "Draining"),
    ],
    detail: trouble || [node.address, node.zone, node.witness && "witness"].filter(Boolean).join(" · "),
    figures: [
      figure("Primaries", String(held.filter((volume) => volume.primary === node.name).length)),
      figure("Copies", String(held.length)),
      figure("Free", node.total_bytes ? size(node.free_bytes) : "–"),
    ],
    tables: [
      { title: "Disks", columns: ["Path", "State", "Free", "Copies", "Notes"], right: ["Copies"], rows: disks, nothing: node.up ? "Its release does not say." : "Not known while it is down." },
      { title: "Volumes", columns: ["Name", "State", "Copy", "Disk", "Used"], right: ["Used"], rows: copies, nothing: "It holds no copy." },
    ],
    isAbout: (event) => event.node === node.name,
  };
}

// A cell is text or an element. On a phone each one is shown under its column's name.
function tableCard({ title, columns, rows, right = [], nothing, note }) {
  const kind = (tag, column) => right.includes(column) ? `${tag}.end` : tag;
  const cell = (content, index) => {
    const element = make(kind("td", columns[index]), content);
    element.dataset.label = columns[index];
    return element;
  };
  const more = rows.length > MAX_ROWS && `And ${rows.length - MAX_ROWS} more rows. `;
  return make("section.card",
    make("div.heading", make("h2", title)),
    !rows.length ? make("p.empty", nothing) : make("div.cells", make("table",
      make("thead", make("tr", columns.map((column) => make(kind("th", column), column)))),
      make("tbody", rows.slice(0, MAX_ROWS).map((row) => make("tr", row.map(cell)))))),
    (more || note) && make("p.empty", more, note));
}
