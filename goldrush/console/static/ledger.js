// Measured availability, and the outages behind it.

import { bar, byId, duration, figure, make, percent, show, table, titled, when, words } from "./parts.js";
import { filtered } from "./status.js";

const MAX_ROWS = 10;
const CELLS = 48;
const LONGEST_SPAN = 30 * 86400;

export function showLedger({ volumes, outages }) {
  const sum = (of) => volumes.reduce((soFar, volume) => soFar + of(volume), 0);
  const total = sum((volume) => volume.total_seconds);
  const causes = Object.keys(volumes[0]?.downtime_seconds ?? {})
    .map((cause) => [cause, sum((volume) => volume.downtime_seconds[cause])])
    .filter(([, seconds]) => seconds > 0);
  const down = causes.reduce((soFar, [, seconds]) => soFar + seconds, 0);
  const planned = sum((volume) => volume.planned_seconds);
  const last = outages.findLast((outage) => outage.cause !== "planned");
  show("record",
    figure("Availability", total ? percent(1 - down / total) : "–"),
    figure("Latest outage", last ? duration(last.seconds) : "None"));

  const span = Math.min(LONGEST_SPAN, Math.max(1, ...volumes.map((volume) => volume.total_seconds)));
  const found = filtered(volumes).sort((a, b) => a.availability - b.availability || a.name.localeCompare(b.name));
  byId("span").textContent = found.length > MAX_ROWS ? `The lowest ${MAX_ROWS} of ${found.length}` : "";
  show("availability", table(
    ["Volume", `The last ${duration(span)}`, ">Downtime", ">Available"],
    found.slice(0, MAX_ROWS).map((volume) => make("tr",
      make("td", make("b", volume.name)),
      make("td", strip(volume, outages, span)),
      make("td.end", duration(Object.values(volume.downtime_seconds).reduce((a, b) => a + b))),
      make("td.end", make("b", percent(volume.availability))))),
    "Nothing has been measured."));
  show("causes",
    down > 0 && bar(...causes.map(([cause, seconds]) => [seconds / down, cause])),
    down + planned > 0 && make("div.row",
      causes.map(([cause, seconds]) => make(`span.dot.${cause}`, `${words(cause)} ${duration(seconds)}`)),
      planned > 0 && make("span.push.quiet", `Planned, not counted: ${duration(planned)}`)));
  show("outages", table(
    ["Began", "Volume", "Cause", "Evidence", ">Length"],
    outages.slice(-MAX_ROWS).reverse().map((outage) => make("tr",
      make("td", when(Date.parse(outage.began))),
      make("td", outage.volume),
      make("td", make(`span.dot.${outage.cause}`, words(outage.cause))),
      make("td.quiet", [outage.evidence, outage.note].filter(Boolean).join("; ")),
      make("td.end", duration(outage.seconds), outage.ongoing && " so far"))),
    "None so far."));
}

// One cell for each equal part of the span, coloured by the worst thing that happened in it.
function strip(volume, outages, span) {
  const own = outages.filter((outage) => outage.volume_id === volume.id);
  return make("div.strip", Array.from({ length: CELLS }, (_, index) => {
    const [oldest, newest] = [CELLS - index, CELLS - index - 1].map((cells) => cells * span / CELLS);
    if (newest >= volume.total_seconds) return make("i.before");
    const hits = own.filter((outage) => outage.seconds_ago >= newest && outage.seconds_ago - outage.seconds < oldest);
    const tone = hits.some((outage) => outage.cause !== "planned") ? "bad" : hits.length ? "planned" : "good";
    return titled(make(`i.${tone}`), hits.map((outage) => `${words(outage.cause)}, ${duration(outage.seconds)}`).join("\n"));
  }));
}
