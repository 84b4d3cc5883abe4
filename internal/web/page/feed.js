// Doctor's findings and the events.

import { div, html, span } from "./dom.js";
import { clock, plural } from "./format.js";

/** @import { Checkup, FeedEvent } from "./types.js" */

/** @param {Checkup | null} checkup null while it is awaited */
export function findings(checkup) {
  if (!checkup) return [div("empty", "Examining…")];
  if (checkup.error) return [div("empty", checkup.error)];
  if (checkup.findings.length === 0) return [div("healthy", span("tick", "✓"), "Nothing is wrong.")];
  return [
    ...checkup.findings.map((f) => html("details", { class: `finding ${f.severity}`, "data-key": `${f.check} ${f.vlan} ${f.port} ${f.family}` },
      html("summary", {}, span(`tag ${f.severity}`, f.severity), " ", f.vlan > 0 && `VLAN ${f.vlan}: `, f.summary),
      f.meaning && html("p", { class: "muted" }, f.meaning),
      f.fix && html("p", {}, f.fix),
      ...f.commands.map((command) => html("pre", {}, command)))),
    checkup.more > 0 && div("empty", `“snoopd doctor” lists ${plural(checkup.more, "more finding")}.`),
  ];
}

/** @param {FeedEvent[]} newestFirst */
export function events(newestFirst) {
  if (newestFirst.length === 0) return div("empty", "Joins, leaves and new routers appear here as they happen.");
  return html("ol", { class: "events" }, ...newestFirst.map((event) => html("li", { class: `event-${event.kind}`, "data-key": event.id },
    html("time", { class: "muted", datetime: event.time }, clock(event.time)),
    div("",
      div("", event.text),
      div("muted note", [event.vlan ? `VLAN ${event.vlan}` : "", event.port, event.host, event.name].filter(Boolean).join(" · "))))));
}
