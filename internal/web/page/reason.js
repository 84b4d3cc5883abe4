// Shows what "snoopd explain" says of the chosen cell.

import { div, html, span } from "./dom.js";
import { capitalized, plural } from "./format.js";

/** @import { Reason, Spot } from "./types.js" */

/**
 * @param {Spot} spot
 * @param {Reason | Error | null} reason null while it is awaited
 * @param {boolean} observing
 */
export function reasonPanel(spot, reason, observing) {
  const answer = reason instanceof Error ? null : reason;
  const [yes, no] = observing ? [" would get ", " would not get "] : [" gets ", " does not get "];
  const verdict = answer ? (answer.forward ? yes : no) : " and ";
  return div(`reason ${answer?.forward ? "yes" : "no"}`,
    html("h3", {}, html("bdi", { class: "mono" }, spot.port), verdict, span("mono", spot.group), spot.vlan > 0 && ` in VLAN ${spot.vlan}`),
    html("button", { class: "close", "aria-label": "Close" }, "×"),
    html("p", {}, answer ? capitalized(answer.reason) : reason instanceof Error ? reason.message : "Asking snoopd…"),
    answer && answer.remote_ends.length > 0 && html("ul", { class: "remote-ends", "aria-label": "Remote ends" },
      html("li", { class: "muted" }, "Sent to"), ...answer.remote_ends.map((end) => html("li", { class: "mono" }, end)),
      answer.more_remote_ends > 0 && html("li", { class: "muted" }, plural(answer.more_remote_ends, "more remote end"))),
    answer && answer.listeners.length > 0 && html("ul", { class: "listeners", "aria-label": "Listeners" },
      ...answer.listeners.map((listener) => html("li", {},
        listener.name && html("b", {}, listener.name), span("mono", listener.address), span("mono muted", listener.mac), span("muted", listener.version))),
      answer.more_listeners > 0 && html("li", { class: "muted" }, plural(answer.more_listeners, "more listener"))));
}
