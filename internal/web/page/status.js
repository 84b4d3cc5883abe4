// The list of bridges, and one bridge at a glance.

import { div, html, span } from "./dom.js";
import { bitRate, capitalized, number, plural } from "./format.js";
import { pager, placeWith } from "./place.js";

/** @import { BridgeEntry, Checkup, Page, Summary } from "./types.js" */

/** @param {BridgeEntry} bridge */
function stateOf({ mode, pruning }) {
  if (mode === "observe") return { word: "Observing", tone: "info" };
  return pruning ? { word: "Pruning", tone: "good" } : { word: "Flooding", tone: "warn" };
}

/** @param {Page} page */
export function bridgeList({ bridges, bridge_paging, status }) {
  return [
    html("ul", { class: "bridges" }, ...bridges.map((entry) => html("li", { "data-key": entry.bridge },
      html("a", {
        href: placeWith({ bridge: entry.bridge, port: "", vlan: "", offset: "", port_offset: "" }),
        "aria-current": entry.bridge === status?.bridge && "page",
      }, span(`dot ${stateOf(entry).tone}`), span("mono name", entry.bridge), span("note name", `${stateOf(entry).word} · ${plural(entry.groups, "group")}`))))),
    div("foot", bridges.length === 0 && "Nothing matches.", pager(bridge_paging, "bridge_offset", "Bridges")),
  ];
}

/** @type {(classes: string, label: string, value: string, note: string) => Element} */
const tile = (classes, label, value, note) => div(`card tile ${classes}`, div("label", label), div("value name", value), div("note", note));

/** @param {Summary} summary */
function sparedTile({ mode, traffic }) {
  const label = mode === "observe" ? "Would be spared" : "Traffic spared";
  if (!traffic) return tile("", label, "…", "counting");
  const { spared_bits_per_second: spared, already_spared_bits_per_second: already, sent_bits_per_second: sent } = traffic;
  // Under an observer, the ports still get what it would spare them.
  const flood = sent + (mode === "observe" ? already : spared);
  const notes = [
    traffic.estimate && "an estimate",
    flood > 0 ? `${Math.round(100 * Math.min(1, spared / flood))} % of what flooding sends` : "no multicast just now",
    already > 0 && `${bitRate(already)} is spared already`,
  ];
  return tile("spared", label, bitRate(spared), notes.filter(Boolean).join("; "));
}

/** @param {Summary} summary */
function querierTile({ queriers, querier_count, vlans }) {
  /** @param {string[]} words */
  const distinct = (words) => [...new Set(words.filter(Boolean))].join(", ");
  const names = distinct(queriers.map((q) => q.name));
  const ports = distinct(queriers.map((q) => q.port));
  if (querier_count > queriers.length) return tile("", "Queriers", `${names}…`, `${number(querier_count)} in ${plural(vlans, "VLAN")}`);
  return tile("", "Querier", names || "None", names ? distinct(queriers.map((q) => q.version)) + (ports && ` on ${ports}`) : "nobody sends queries");
}

/**
 * @param {Summary} summary
 * @param {Checkup | null} checkup
 */
export function glance(summary, checkup) {
  const { word, tone } = stateOf(summary);
  const moreRouters = summary.router_port_count - summary.router_ports.length;
  return [
    div("headline",
      html("h1", {}, html("bdi", {}, summary.bridge)), span(`pill ${tone}`, word), span("muted", summary.reason),
      checkup && checkup.problems > 0 && span("pill bad", plural(checkup.problems, "problem"))),
    summary.incomplete && html("p", { class: "notice warn" }, capitalized(summary.incomplete)),
    div("tiles",
      sparedTile(summary),
      tile("", "Groups", number(summary.groups), `${plural(summary.listeners, "listener")}, ${plural(summary.memberships, "membership")}`),
      querierTile(summary),
      tile("", "Router ports", summary.router_ports.join(", ") + (moreRouters ? ` +${number(moreRouters)}` : "") || "None",
        summary.router_port_count ? "every stream goes there" : "no multicast router is heard")),
  ];
}
