// The server's answers. Their Go types have the same names.

/** @typedef {{offset: number, size: number, total: number}} Paging */

/**
 * @typedef {object} Page
 * @property {"connecting" | "absent" | "failing" | "running"} daemon
 * @property {string} trouble
 * @property {number} served
 * @property {BridgeEntry[]} bridges
 * @property {Paging} bridge_paging
 * @property {Summary | null} status
 * @property {Grids | null} bridge
 * @property {Checkup | null} checkup
 * @property {FeedEvent[]} events
 */

/** @typedef {{bridge: string, mode: "snoop" | "observe", pruning: boolean, groups: number}} BridgeEntry */

/**
 * @typedef {BridgeEntry & {
 *   reason: string, incomplete: string, vlans: number, memberships: number, listeners: number,
 *   queriers: Querier[], querier_count: number, router_ports: string[], router_port_count: number, traffic: Traffic | null,
 * }} Summary
 */

/** @typedef {{name: string, port: string, version: string}} Querier */
/** @typedef {{estimate: boolean, sent_bits_per_second: number, spared_bits_per_second: number, already_spared_bits_per_second: number}} Traffic */

/** @typedef {{picture: Grid, matrix: Grid, age: number}} Grids */
/** @typedef {{ports: Port[], rows: Row[], port_paging: Paging, row_paging: Paging}} Grid */
/** @typedef {{name: string, role: string, box: boolean, hosts: string[], more_hosts: number, bits: number, spared: number}} Port */
/** @typedef {{vlan: number, group: string, name: string, joined: boolean, bits: number, cells: Cell[]}} Row */
/** @typedef {{joined: "any" | "some" | "", listeners: number, bits: number, remote_ends: number}} Cell */

/** @typedef {{findings: Finding[], more: number, problems: number, error: string}} Checkup */

/**
 * @typedef {{
 *   check: string, severity: "problem" | "note", vlan: number, port: string, family: string,
 *   summary: string, meaning: string, fix: string, commands: string[],
 * }} Finding
 */

/** @typedef {{id: number, time: string, kind: string, vlan: number, port: string, text: string, host: string, name: string}} FeedEvent */

/** @typedef {{forward: boolean, reason: string, listeners: Station[], more_listeners: number, remote_ends: string[], more_remote_ends: number}} Reason */
/** @typedef {{name: string, address: string, mac: string, version: string}} Station */

/** @typedef {{vlan: number, group: string, port: string}} Spot where a cell of the matrix is */

export {};
