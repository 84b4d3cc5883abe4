// Draws a bridge: its busiest streams, and a line to each port that gets one.

import { div, html, printable, span, svg } from "./dom.js";
import { bitRate, plural } from "./format.js";

/** @import { Cell, Grid, Grids, Port, Row, Summary } from "./types.js" */

/** @param {Row} row */
export const rowKey = (row) => `${row.vlan} ${row.group}`;

/** @param {Row} row */
export const rowNote = (row) => [row.vlan ? `VLAN ${row.vlan}` : "", row.name].filter(Boolean).join(" · ");

/** @param {Port} port */
export const portNote = (port) => (port.box ? "this box" : port.hosts.join(", ") + (port.more_hosts ? ` +${port.more_hosts}` : ""));

/**
 * Gives each stream of the picture its colour, which the matrix uses too.
 * @param {Grid} picture
 * @param {Row} row
 */
export function hue(picture, row) {
  const index = picture.rows.findIndex((other) => rowKey(other) === rowKey(row));
  return index < 0 ? "hue" : `hue hue-${index}`;
}

/**
 * @param {Grids} bridge
 * @param {Summary} status
 */
export function drawing({ picture: grid }, { bridge: name, mode }) {
  const moreGroups = grid.row_paging.total - grid.rows.length;
  const morePorts = grid.port_paging.total - grid.ports.length;
  return [
    div("picture",
      html("ul", { class: "streams", "aria-label": "Streams" },
        ...grid.rows.map((row) => streamNode(grid, row)),
        grid.rows.length === 0 && html("li", { class: "muted" }, "No streams just now")),
      div("fabric", span("fabric-name", name), wires(grid)),
      html("ul", { class: "ports", "aria-label": "Ports" }, ...grid.ports.map((port, i) => portNode(grid, port, i, mode === "observe" ? "to spare" : "spared")))),
    div("foot",
      span("legend", span("key key-flowing"), "flowing", span("key key-silent"), "joined, but silent"),
      span("", [moreGroups && plural(moreGroups, "more group"), morePorts && plural(morePorts, "more port")].filter(Boolean).join(", "))),
  ];
}

/**
 * @param {Grid} grid
 * @param {Row} row
 */
function streamNode(grid, row) {
  return html("li", { "data-key": rowKey(row) },
    html("div", { class: `node stream ${hue(grid, row)}`, title: row.group },
      div("node-line", span("mono name", row.group)),
      div("node-line muted", span("name", rowNote(row)), span("rate", row.bits ? bitRate(row.bits) : row.joined ? "silent" : "not joined"))));
}

/**
 * @param {Grid} grid
 * @param {Port} port
 * @param {number} column
 * @param {string} spared
 */
function portNode(grid, port, column, spared) {
  const fed = grid.rows.some((row) => row.cells[column]?.bits);
  return html("li", { "data-key": port.name },
    html("div", { class: `node port ${port.role} ${fed ? "" : "quiet"}`, title: printable(`${port.name} ${portNote(port)}`) },
      div("node-line", span("mono name", port.name),
        port.role === "pruned" ? port.spared > 0 && span("spared", `${bitRate(port.spared)} ${spared}`) : span(`tag ${port.role}`, port.role)),
      div("node-line muted", span("name", portNote(port)), !port.box && span("rate", bitRate(port.bits)))));
}

/**
 * The drawing is 100 units each way, and is stretched between the two lists, whose items share the height equally.
 * @param {Grid} grid
 */
function wires({ rows, ports }) {
  const busiest = Math.max(1, ...rows.map((row) => row.bits));
  const spacing = 7 / Math.max(rows.length, ports.length);
  /** @type {(cell: Cell | undefined) => boolean} */
  const isWired = (cell) => Boolean(cell && (cell.bits || cell.joined));
  const paths = rows.flatMap((row, r) => row.cells.flatMap((cell, p) => {
    if (!isWired(cell)) return [];
    // The lines into one port lie side by side.
    const bundle = rows.filter((other) => isWired(other.cells[p]));
    const from = (100 * (r + 0.5)) / rows.length;
    const to = (100 * (p + 0.5)) / ports.length + spacing * 1.5 * (bundle.indexOf(row) - (bundle.length - 1) / 2);
    const d = `M0 ${from} C55 ${from} 45 ${to} 100 ${to}`;
    const width = (2 + 4 * Math.sqrt(cell.bits / busiest)).toFixed(1);
    return svg("g", { class: `hue hue-${r}`, "data-key": `${rowKey(row)} ${ports[p]?.name ?? ""}` },
      svg("path", cell.bits ? { d, class: "wire", "stroke-width": width } : { d, class: "wire silent" }),
      cell.bits > 0 && svg("path", { d, class: "packets", "stroke-width": width }));
  }));
  return svg("svg", { viewBox: "0 0 100 100", preserveAspectRatio: "none", "aria-hidden": true }, ...paths);
}
