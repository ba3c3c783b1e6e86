// The cluster's events, and the latest failover among them.

import { bar, byId, duration, make, show, when, words } from "./parts.js";

const TONES = {
  "node-down": "bad", unavailable: "bad", paused: "bad", "out-of-sync": "warn", failover: "gold",
  "node-up": "good", resumed: "good", "in-sync": "good", unpaused: "good",
};

export function showEvents(events, status) {
  const newestFirst = [...events].reverse();
  show("events", eventItems(newestFirst));
  showFailover(newestFirst, status);
}

export function eventItems(events) {
  return events.map((event) => make("li",
    make("div.row",
      make(`span.dot.${TONES[event.kind] ?? "plain"}`, words(event.kind)),
      make("span.quiet", event.service || event.node),
      make("span.push"),
      when(event.time_ns / 1e6)),
    make("div", event.text)));
}

function showFailover(events, status) {
  const volumeOf = (event) => status?.volumes.find((volume) => volume.id === event.service_id);
  const start = events.find((event) => ["failover", "unavailable"].includes(event.kind) && !event.stall && volumeOf(event));
  byId("failover").hidden = !start;
  if (!start) return;
  const end = events.findLast((event) =>
    event.kind === "resumed" && event.service_id === start.service_id && event.number > start.number);
  const stranded = !end && start.kind === "unavailable";
  const steps = Object.entries((end ?? start).steps ?? {});
  const longest = Math.max(end?.seconds ?? 0, ...steps.map(([, seconds]) => seconds), 0.001);
  const outcome = end ? `Resumed in ${duration(end.seconds ?? 0)}` : stranded ? "Waiting for a copy" : "Under way";
  const tone = end ? "good" : stranded ? "bad" : "busy";
  byId("failover").className = `card ${tone}`;
  show("failover",
    make("div.heading",
      make("h2", words(`${end ? "latest " : ""}${start.cause === "planned" ? "planned move" : "failover"}`)),
      make(`span.pill.dot.${tone}`, outcome)),
    make("div.body",
      make("div.row",
        make("span.route", `${start.service}: `, make("span.lost", `${start.node} → `),
          make("span.next", stranded ? "?" : volumeOf(start).primary)),
        make("span.push"),
        when(start.time_ns / 1e6)),
      make("p.quiet", start.text),
      make("div.steps", steps.flatMap(([name, seconds]) =>
        [make("span.quiet", words(name)), bar([seconds / longest, "gold"]), make("span.quiet.end", duration(seconds))]))));
}
