// Asks the server for what is on the screen, once a second while the page can be seen, and handles input.

import { byID, div, html, show, span } from "./dom.js";
import { events, findings } from "./feed.js";
import { capitalized } from "./format.js";
import { isAt, matrix, moveFocus, spotOf } from "./matrix.js";
import { drawing } from "./picture.js";
import { place, placeWith } from "./place.js";
import { reasonPanel } from "./reason.js";
import { bridgeList, glance } from "./status.js";

/** @import { Page, Reason, Spot } from "./types.js" */

const period = 1000;
const patience = 20000;
const inputs = [...document.querySelectorAll("input")];

/** @type {Page | null} the last one that had a bridge */
let page = null;
/** @type {Spot | null} */
let chosen = null;
/** What the chosen cell looked like when its reason was asked for. */
let explained = "";
// An answer counts only if no newer question has been asked.
let pageTurn = 0;
let reasonTurn = 0;
let timer = 0;

class Refusal extends Error {}

const isObserving = () => page?.status?.mode === "observe";

/**
 * @param {string} path
 * @param {URLSearchParams} query
 * @returns {Promise<unknown>}
 */
async function get(path, query) {
  const response = await fetch(`${path}?${query.toString()}`, { signal: AbortSignal.timeout(patience) });
  if (response.status === 401) location.reload(); // for the form that asks for the token
  if (!response.ok) throw new Refusal((await response.text()).trim());
  return response.json();
}

async function update() {
  clearTimeout(timer);
  const turn = ++pageTurn;
  if (document.hidden) return;
  const answer = await get("api/page", place()).then((json) => /** @type {Page} */ (json), (error) => /** @type {Error} */ (error));
  if (turn !== pageTurn) return;
  timer = setTimeout(() => void update(), period);
  if (answer instanceof Refusal) showLink("Refused", "The request was refused", answer.message);
  else if (answer instanceof Error) showLink("Offline", "“snoopd web” does not answer", "It may have been stopped. This page keeps trying.");
  else receive(answer);
}

/** @param {Page} next */
function receive(next) {
  if (next.daemon === "connecting") showLink("Connecting");
  else if (next.daemon === "absent") showLink("No daemon", "snoopd is not running", `${next.trouble}. This page carries on when it starts.`);
  else if (next.daemon === "failing") showLink("No answer", "snoopd does not answer", `${next.trouble}. This page keeps trying.`);
  else if (!next.status) showLink("Waiting", "snoopd serves no bridge just now", "It is waiting for one that its configuration names.");
  else {
    showLink("Live", capitalized(next.trouble));
    if (next.status.bridge !== page?.status?.bridge) choose(null);
    page = next;
    render();
    if (chosen && explained !== appearance()) void explain();
  }
}

/**
 * Says how things stand between the page and the daemon. What was last known stays in view, but faded.
 * @param {string} state
 * @param {string} [title]
 * @param {string} [detail]
 */
function showLink(state, title, detail = "") {
  document.body.classList.toggle("stale", state !== "Live");
  show("link", span(`pill ${state === "Live" ? "good" : title ? "bad" : ""}`, state));
  show("notice", title && div("notice", html("b", {}, title), div("", capitalized(detail))));
}

function render() {
  if (!page?.status) return;
  const { bridge } = page;
  const here = place();
  document.title = `${page.status.bridge} · snoopd`;
  byID("content").hidden = false;
  byID("bridges").hidden = page.served < 2;
  for (const input of inputs) {
    if (input.name === "vlan") input.hidden = page.status.vlans === 0 && !here.has("vlan");
    if (input.name === "bridges") input.hidden = page.served < 8 && !here.has("bridges");
  }
  show("picture-title", isObserving() ? "Where the streams would go" : "Where the streams go");
  show("bridge-list", ...bridgeList(page));
  show("status", ...glance(page.status, page.checkup));
  show("picture", ...(bridge ? drawing(bridge, page.status) : [div("empty", "Reading the bridge…")]));
  show("matrix", ...(bridge ? matrix(bridge, chosen, ["find", "port", "vlan"].some((name) => here.has(name))) : [div("empty", "Reading the bridge…")]));
  show("findings", ...findings(page.checkup));
  show("events", events(page.events));
}

/** Sums up what can change the chosen cell's reason. An answer scans the kernel's table, so it is not asked for each second. */
function appearance() {
  const { rows = [], ports = [] } = page?.bridge?.matrix ?? {};
  const cells = rows.flatMap((row) => row.cells.flatMap((cell, p) => (isAt(chosen, row, ports[p]) ? [cell.joined, cell.listeners, ports[p]?.role] : [])));
  return JSON.stringify([page?.status?.mode, page?.status?.pruning, ...cells]);
}

async function explain() {
  const spot = chosen;
  if (!spot || !page?.status) return;
  const turn = ++reasonTurn;
  explained = appearance();
  const query = new URLSearchParams({ bridge: page.status.bridge, vlan: String(spot.vlan), group: spot.group, port: spot.port });
  const reason = await get("api/explain", query).then((json) => /** @type {Reason} */ (json), (error) => /** @type {Error} */ (error));
  if (turn !== reasonTurn) return;
  if (reason instanceof Error) explained = "";
  show("reason", reasonPanel(spot, reason, isObserving()));
}

/** @param {Spot | null} spot */
function choose(spot) {
  chosen = spot;
  reasonTurn++;
  show("reason", spot && reasonPanel(spot, null, isObserving()));
  render();
  void explain();
}

function closeReason() {
  const cell = document.querySelector('.cell[aria-expanded="true"]');
  if (cell instanceof HTMLElement && byID("reason").contains(document.activeElement)) cell.focus();
  choose(null);
}

function arrive() {
  for (const input of inputs) input.value = place().get(input.name) ?? "";
  void update();
}

for (const input of inputs) {
  input.addEventListener("input", () => {
    /** @type {Record<string, string>} */
    const firstPage = input.name === "bridges" ? { bridge_offset: "" } : { offset: "", port_offset: "" };
    history.replaceState(null, "", placeWith({ [input.name]: input.value, ...firstPage }));
    void update();
  });
}
document.addEventListener("click", ({ target }) => {
  if (!(target instanceof Element)) return;
  const cell = target.closest(".cell");
  if (cell) choose(spotOf(cell));
  else if (target.closest(".close")) closeReason();
});
document.addEventListener("keydown", (event) => {
  if (event.key === "Escape") closeReason();
  else moveFocus(event);
});
document.addEventListener("visibilitychange", () => void update());
addEventListener("hashchange", arrive);

// The token has become a cookie, and should not be shared with a link.
history.replaceState(null, "", location.pathname + location.hash);
arrive();
