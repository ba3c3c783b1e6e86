// Keeps the page current. Each feed runs by itself, so that a slow one delays no other.

import { showEvents } from "./events.js";
import { showLedger } from "./ledger.js";
import { byId } from "./parts.js";
import { showStatus, showVerdict } from "./status.js";

const FETCH_TIMEOUT_MS = 15000;
const known = { status: null, events: null, availability: null };
const trouble = {};

function draw() {
  if (known.status) showStatus(known.status);
  if (known.events) showEvents(known.events, known.status);
  if (known.availability) showLedger(known.availability);
  if (trouble.status) showVerdict("bad", "Out of touch", trouble.status);
  document.body.classList.toggle("stale", Boolean(trouble.status));
  const behind = Object.keys(trouble).filter((feed) => trouble[feed]);
  byId("link").className = `pill dot ${trouble.status ? "bad" : behind.length ? "warn" : "good"}`;
  byId("link").textContent = behind.length ? `Out of date: ${behind.join(", ")}` : "Live";
  byId("link").title = behind.map((feed) => trouble[feed]).join("\n");
}

async function ask(feed) {
  try {
    const answer = await fetch(`api/${feed}`, { signal: AbortSignal.timeout(FETCH_TIMEOUT_MS) });
    if (!answer.ok) return await answer.text();
    known[feed] = await answer.json();
    return "";
  } catch {
    return "goldrush console does not answer; what is shown is out of date.";
  }
}

async function follow(feed, milliseconds) {
  for (;;) {
    trouble[feed] = await ask(feed);
    draw();
    await new Promise((done) => setTimeout(done, document.hidden ? 5000 : milliseconds));
  }
}

byId("filter").addEventListener("input", draw);
follow("status", 250);
follow("events", 250);
follow("availability", 1000);
