// The table of groups by port, and moving through it with the keyboard.

import { div, html, printable, span } from "./dom.js";
import { bitRate, plural, shortRate } from "./format.js";
import { hue, portNote, rowKey, rowNote } from "./picture.js";
import { pager } from "./place.js";

/** @import { Cell, Grids, Port, Row, Spot } from "./types.js" */

/**
 * @param {Element} button
 * @returns {Spot}
 */
export function spotOf(button) {
  /** @param {string} name */
  const data = (name) => button.getAttribute(`data-${name}`) ?? "";
  return { vlan: Number(data("vlan")), group: data("group"), port: data("port") };
}

/** @type {(spot: Spot | null, row: Row, port: Port | undefined) => boolean} */
export const isAt = (spot, row, port) => spot?.vlan === row.vlan && spot.group === row.group && spot.port === port?.name;

/**
 * @param {Grids} bridge
 * @param {Spot | null} chosen the cell whose reason is shown
 * @param {boolean} filtered
 */
export function matrix({ matrix: grid, picture, age }, chosen, filtered) {
  if (grid.rows.length === 0 || grid.ports.length === 0) {
    return [div("empty", filtered ? "Nothing matches." : "Nobody has joined a group, and no multicast is leaving any port.")];
  }
  // The table is one stop for Tab, and the arrow keys move within it.
  const focused = document.activeElement?.matches(".cell") ? spotOf(document.activeElement) : chosen;
  const stop = grid.rows.some((row) => grid.ports.some((port) => isAt(focused, row, port))) ? focused : null;

  const head = html("tr", {}, html("th", { scope: "col" }, "Group"), ...grid.ports.map((port) =>
    html("th", { scope: "col", class: port.role, title: printable(`${port.name} ${portNote(port)}`), "data-key": port.name },
      div("mono name", port.name), div("name note", port.role === "pruned" ? portNote(port) : port.role))));
  const rows = grid.rows.map((row, r) => html("tr", { class: hue(picture, row), "data-key": rowKey(row) },
    html("th", { scope: "row", title: row.group }, div("mono name", row.group), div("name note", rowNote(row))),
    ...grid.ports.map((port, p) => html("td", { class: port.role, "data-key": port.name },
      cellButton(row, port, row.cells[p], isAt(chosen, row, port), stop ? isAt(stop, row, port) : r + p === 0)))));
  return [
    div("scroller", html("table", { "aria-labelledby": "matrix-title" }, html("thead", {}, head), html("tbody", {}, ...rows))),
    div("foot",
      span("legend", span("mark any"), "joined", span("mark some"), "for some sources", span("mark"), "not joined"),
      span("", "Rates are in bit/s. Choose a cell to see why."),
      span("pagers", age > 5 && span("", `Memberships as of ${Math.round(age)} s ago`),
        pager(grid.port_paging, "port_offset", "Ports"), pager(grid.row_paging, "offset", "Groups"))),
  ];
}

/** @type {(row: Row, port: Port, cell: Cell | undefined, chosen: boolean, tabStop: boolean) => Element} */
function cellButton(row, port, cell, chosen, tabStop) {
  const { joined = "", bits = 0, remote_ends: ends = 0 } = cell ?? {};
  const facts = [{ any: "joined", some: "joined for some sources", "": "not joined" }[joined], bits ? bitRate(bits) : "no traffic"];
  if (ends > 0) facts.push(`sent to ${plural(ends, "remote end")}`);
  return html("button", {
    class: `cell ${joined && "joined"} ${bits ? "flowing" : ""}`,
    "data-vlan": row.vlan, "data-group": row.group, "data-port": port.name,
    "aria-label": printable(`${row.group} on ${port.name}: ${facts.join(", ")}`), "aria-expanded": String(chosen), "aria-controls": "reason",
    tabindex: tabStop ? 0 : -1,
  }, (joined || !bits) && span(`mark ${joined}`), bits > 0 && span("", shortRate(bits)), ends > 0 && span("muted", `×${ends}`));
}

/** @param {KeyboardEvent} event */
export function moveFocus(event) {
  const from = event.target instanceof HTMLElement ? event.target : null;
  const td = from?.closest("td");
  const tr = td?.closest("tr");
  if (!from || !td || !tr || event.altKey) return;
  /** @type {Record<string, Element | null | undefined>} */
  const targets = {
    ArrowLeft: td.previousElementSibling, ArrowRight: td.nextElementSibling,
    ArrowUp: tr.previousElementSibling?.children[td.cellIndex], ArrowDown: tr.nextElementSibling?.children[td.cellIndex],
    Home: tr.children[1], End: tr.lastElementChild,
  };
  if (!(event.key in targets)) return;
  event.preventDefault();
  const to = targets[event.key]?.querySelector("button");
  if (to) {
    from.tabIndex = -1;
    to.tabIndex = 0;
    to.focus();
  }
}
