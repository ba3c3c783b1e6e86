// Keeps the page current. Each feed runs by itself, so that a slow one delays no other.

import { showEvents } from "./events.js";
import { showLedger } from "./ledger.js";
import { showPage } from "./pages.js";
import { byId, make, show } from "./parts.js";
import { showStatus, showVerdict } from "./status.js";

const FETCH_TIMEOUT_MS = 15000;
const known = { status: null, events: null, availability: null, tables: null, history: null };
const trouble = {};
let route = null; // { kind, name } on the page of a volume or a node

// The path of each feed for the page that is shown, or null if that page does not use it.
const PATHS = {
  status: () => "status",
  events: () => "events",
  availability: () => route ? null : "availability",
  tables: () => route?.kind === "volume" ? `tables/volume/${encodeURIComponent(route.name)}` : null,
  history: () => route && `history/${route.kind}/${encodeURIComponent(route.name)}`,
};

function draw() {
  byId("overview").hidden = Boolean(route);
  byId("page").hidden = !route;
  if (known.status) byId("cluster").textContent = known.status.cluster;
  if (route) {
    if (known.status) showPage(route, known);
  } else {
    if (known.status) showStatus(known.status);
    if (known.events) showEvents(known.events, known.status);
    if (known.availability) showLedger(known.availability);
    if (trouble.status) showVerdict("bad", "Out of touch", trouble.status);
  }
  document.body.classList.toggle("stale", Boolean(trouble.status));
  const behind = Object.keys(trouble).filter((feed) => trouble[feed] && PATHS[feed]());
  byId("link").className = `pill dot ${trouble.status ? "bad" : behind.length ? "warn" : "good"}`;
  show("link", behind.length ? make("span", "Out of date", make("span.wide", `: ${behind.join(", ")}`)) : "Live");
  byId("link").title = behind.map((feed) => trouble[feed]).join("\n");
}

async function ask(feed, path) {
  try {
    const answer = await fetch(`api/${path}`, { signal: AbortSignal.timeout(FETCH_TIMEOUT_MS) });
    if (!answer.ok) return await answer.text();
    const content = await answer.json();
    if (path === PATHS[feed]()) known[feed] = content; // Otherwise the reader has turned the page.
    return "";
  } catch {
    return "goldrush console does not answer; what is shown is out of date.";
  }
}

async function follow(feed, milliseconds) {
  for (;;) {
    const path = PATHS[feed]();
    if (path) {
      trouble[feed] = await ask(feed, path);
      draw();
    }
    await new Promise((done) => setTimeout(done, document.hidden ? 5000 : path ? milliseconds : 100));
  }
}

function turnPage() {
  const [, kind, name] = /^#(volume|node)\/(.+)$/.exec(location.hash) ?? [];
  try {
    route = kind ? { kind, name: decodeURIComponent(name) } : null;
  } catch {
    route = { kind, name };
  }
  known.tables = known.history = null;
  draw();
  scrollTo(0, 0);
}

byId("filter").addEventListener("input", draw);
addEventListener("hashchange", turnPage);
turnPage();
follow("status", 250);
follow("events", 250);
follow("availability", 1000);
follow("tables", 500);
follow("history", 1000);
