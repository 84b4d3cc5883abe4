"use strict";
"require dom";
"require poll";
"require rpc";
"require view";

// E() reads a bare string as HTML, and the strings of an array as text. ESLint insists on the array.

/** @type {() => Promise<Answer<Status>>} */
const callStatus = rpc.declare({ object: "snoopd", method: "status", reject: true });
/** @type {() => Promise<Answer<Finding>>} */
const callFindings = rpc.declare({ object: "snoopd", method: "findings", reject: true });
/** @type {() => Promise<Answer<never>>} */
const callCheckFile = rpc.declare({ object: "snoopd", method: "check_file", reject: true });
/** @type {(search: string) => Promise<Answer<Membership>>} */
const callGroups = rpc.declare({ object: "snoopd", method: "groups", params: ["search"], reject: true });
/** @type {(search: string) => Promise<Answer<Listener>>} */
const callListeners = rpc.declare({ object: "snoopd", method: "listeners", params: ["search"], reject: true });

// Each reading lists the whole table on the router's processor, so a larger one is read only on request.
const mostPolledMemberships = 2000;
const findingsLastMilliseconds = 30000;
const mostNames = 12;

/**
 * @template Row
 * @param {Promise<Answer<Row>>} call
 * @returns {Promise<Answer<Row>>}
 */
const answerOf = (call) => call.catch((/** @type {Error} */ error) => ({ rows: [], total: 0, error: error.message.split("\n")[0] }));

/**
 * Leaves alone what has not changed, so that selected text stays selected.
 * @param {HTMLElement} part
 * @param {Child[]} children
 */
function show(part, children) {
  const next = E("div", {}, [...children]);
  if (!part.firstChild?.isEqualNode(next)) dom.content(part, [next]);
}

/** @param {string[]} names */
function few(names) {
  const all = [...new Set(names)];
  const first = all.slice(0, mostNames).join(", ");
  return all.length > mostNames ? _("%s and %d more").format(first, all.length - mostNames) : first;
}

/** @param {string} address @param {string} [name] */
const named = (address, name) => (name ? `${name} (${address})` : address);

/** @param {string} text */
const sentence = (text) => text.charAt(0).toUpperCase() + text.slice(1);

/** @param {string} title @param {Child[]} lines */
const warning = (title, ...lines) =>
  E("div", { class: "alert-message warning" }, [E("h4", {}, [title]), ...lines.map((line) => E("p", {}, [line]))]);

const settingsLink = () => E("a", { href: L.url("admin/services/snoopd/settings") }, [_("Open the settings")]);

/** @param {Answer<Status>} status @param {Answer<never>} file */
function notices(status, file) {
  const all = [];
  if (status.stopped) {
    all.push(warning(_("snoopd is not running"), _("Start it under System → Startup. If it stops again, the system log says why.")));
  } else if (status.error) {
    all.push(warning(_("snoopd's status cannot be read"), status.error));
  } else if (status.total === 0) {
    all.push(warning(_("snoopd serves no bridge"), _("No bridge is enabled, or none of that name exists."), settingsLink()));
  } else if (status.rows.length < status.total) {
    all.push(warning(_("Only %d of %d bridges fit on this page").format(status.rows.length, status.total), _("The command “snoopd status” has them all.")));
  }
  if (file.error && (status.stopped || !status.error)) {
    all.push(warning(_("snoopd refuses its settings"), file.error, settingsLink()));
  }
  return all;
}

/** Names a querier once, however many VLANs and families it serves. @param {Querier[]} queriers */
function querierNames(queriers) {
  /** @param {Querier} querier */
  const who = (querier) => (querier.self ? "snoopd" : _("%s on %s").format(named(querier.address ?? "?", querier.host_name), querier.port));
  const names = [...new Set(queriers.map(who))];
  return few(names.map((name) => `${name} (${few(queriers.filter((each) => who(each) === name).map((each) => each.version))})`));
}

/** @param {Status} bridge */
function bridgeSection(bridge) {
  const [state, style] = bridge.mode === "observe" ? [_("Observing"), "notice"] : bridge.pruning ? [_("Pruning"), "success"] : [_("Flooding"), "warning"];
  /** @param {string[]} states */
  const ports = (...states) => few(bridge.ports.filter((port) => states.includes(port.status)).map((port) => port.port));
  /** @type {[name: string, value: string][]} */
  const facts = [
    [_("Incomplete"), sentence(bridge.incomplete)],
    [_("Querier"), querierNames(bridge.queriers) || _("none")],
    [_("Router ports"), few(bridge.router_ports) || _("none")],
    [bridge.mode === "observe" ? _("Ports to be pruned") : _("Pruned ports"), ports("pruned")],
    [_("Flooded ports"), ports("flooding", "learning", "overloaded")],
    [_("Switch chip"), bridge.chip ? `${few(bridge.chip.ports)}: ${bridge.chip.reason}` : ""],
    [_("Groups"), String(bridge.groups)],
    [_("Listeners"), String(bridge.listeners)],
  ];
  return E("div", { class: "cbi-section" }, [
    E("h3", {}, [_("Bridge %s").format(bridge.bridge)]),
    E("p", {}, [E("span", { class: `label ${style}` }, [state]), " ", bridge.reason]),
    E("table", { class: "table" }, [
      ...facts.filter(([, value]) => value).map(([name, value]) =>
        E("tr", { class: "tr" }, [E("td", { class: "td left", width: "33%" }, [name]), E("td", { class: "td left" }, [value])])),
    ]),
  ]);
}

/** @param {Finding} finding */
function findingEntry(finding) {
  const [severity, style] = finding.severity === "problem" ? [_("Problem"), "warning"] : [_("Note"), ""];
  const place = [finding.bridge, finding.vlan ? `VLAN ${finding.vlan}` : ""].filter(Boolean).join(", ");
  return E("div", { style: "margin-bottom: 1.5em" }, [
    E("p", {}, [E("span", { class: `label ${style}` }, [severity]), " ", E("strong", {}, [place && `${place}: `, finding.summary])]),
    E("p", {}, [finding.meaning]),
    E("p", {}, [E("em", {}, [_("Fix:")]), " ", finding.fix]),
    finding.commands.length > 0 ? E("pre", { style: "white-space: pre-wrap" }, [finding.commands.join("\n")]) : "",
  ]);
}

/**
 * @template Row
 * @param {string} title
 * @param {Answer<Row>} answer
 * @param {string} none
 * @param {(rows: Row[]) => Child[]} draw
 */
function listSection(title, answer, none, draw) {
  const isCut = answer.rows.length < answer.total;
  return E("div", { class: "cbi-section" }, [
    E("h3", {}, [title]),
    answer.error ? warning(_("This cannot be read"), answer.error) : "",
    isCut ? E("p", {}, [E("em", {}, [_("This shows the first %d of %d entries.").format(answer.rows.length, answer.total)])]) : "",
    answer.total === 0 && !answer.error ? E("p", {}, [none]) : "",
    ...(answer.rows.length > 0 ? draw(answer.rows) : []),
  ]);
}

/**
 * A table with one line for all rows of the same key in a bridge and VLAN.
 * @template {Place} Row
 * @param {Row[]} rows
 * @param {(row: Row) => string} keyOf
 * @param {[title: string, cell: (rows: Row[]) => string][]} columns Those that stay empty are left out.
 */
function mergedTable(rows, keyOf, columns) {
  /** @type {Map<string, Row[]>} */
  const merged = new Map();
  for (const row of rows) {
    const key = `${row.bridge} ${row.vlan} ${keyOf(row)}`;
    merged.set(key, [...(merged.get(key) ?? []), row]);
  }
  const lines = [...merged.values()];
  const used = columns.filter(([, cell]) => lines.some(cell));
  return E("table", { class: "table" }, [
    E("tr", { class: "tr table-titles" }, [...used.map(([title]) => E("th", { class: "th" }, [title]))]),
    ...lines.map((line) => E("tr", { class: "tr" }, [...used.map(([title, cell]) => E("td", { class: "td", "data-title": title }, [cell(line) || "–"]))])),
  ]);
}

/**
 * @template Row
 * @param {(row: Row) => string | number | null | undefined} field
 * @returns {(rows: Row[]) => string}
 */
const each = (field) => (rows) => few(rows.map((row) => String(field(row) || "")).filter(Boolean));

/** @param {Membership} membership */
function describePort({ port, mode, sources, static: isStatic }) {
  if (isStatic) port = _("%s (static)").format(port);
  if (sources.length === 0) return port;
  return (mode === "include" ? _("%s (only from %s)") : _("%s (not from %s)")).format(port, few(sources));
}

/** @param {Membership[]} rows @param {boolean} withBridge */
const groupTable = (rows, withBridge) => mergedTable(rows, (row) => row.group, [
  [_("Name"), each((row) => row.group_name)],
  [_("Group"), each((row) => row.group)],
  [_("Bridge"), each((row) => (withBridge ? row.bridge : ""))],
  [_("VLAN"), each((row) => row.vlan)],
  [_("Ports"), each(describePort)],
  [_("Listeners"), (line) => String(line.reduce((sum, row) => sum + row.listeners, 0))],
]);

/** @param {Listener[]} rows @param {boolean} withBridge */
const listenerTable = (rows, withBridge) => mergedTable(rows, (row) => row.mac, [
  [_("Name"), each((row) => row.host_name)],
  [_("Address"), each((row) => row.address)],
  [_("MAC address"), each((row) => row.mac)],
  [_("Bridge"), each((row) => (withBridge ? row.bridge : ""))],
  [_("VLAN"), each((row) => row.vlan)],
  [_("Port"), each((row) => row.port)],
  [_("Groups"), each((row) => named(row.group, row.group_name))],
]);

class Page {
  constructor() {
    this.bridges = E("div", { id: "snoopd-bridges" }, []);
    this.findings = E("div", { id: "snoopd-findings" }, []);
    this.groups = E("div", { id: "snoopd-groups" }, []);
    this.listeners = E("div", { id: "snoopd-listeners" }, []);
    this.field = E("input", { type: "text", name: "search", maxlength: 64, placeholder: _("Name, address or port"), "aria-label": _("Search") }, []);
    this.largeHint = E("p", { hidden: "" }, [E("em", {}, [_("The tables are large, so they refresh only when you search.")])]);
    this.details = E("div", { hidden: "" }, [
      this.findings,
      E("form", { submit: (/** @type {Event} */ event) => this.onSearch(event) }, [
        E("p", { class: "control-group" }, [this.field, E("button", { class: "cbi-button cbi-button-action", style: "flex: none" }, [_("Search")])]),
        this.largeHint,
      ]),
      this.groups,
      this.listeners,
      E("p", { class: "cbi-section-descr" }, [_("The solicited-node groups, which every IPv6 device joins, show only in a search.")]),
    ]);
    this.search = "";
    this.tablesAreDue = true;
    this.findingsDueAt = 0;
    this.problems = "";
    this.queue = Promise.resolve();
  }

  /** @param {Event} event */
  onSearch(event) {
    event.preventDefault();
    this.search = this.field.value.trim();
    this.tablesAreDue = true;
    this.refresh();
  }

  // One call at a time, since each is a process on a router with little memory.
  refresh() {
    this.queue = this.queue.then(() => this.read());
    return this.queue;
  }

  async read() {
    const status = await answerOf(callStatus());
    show(this.bridges, [...notices(status, await answerOf(callCheckFile())), ...status.rows.map(bridgeSection)]);
    this.details.hidden = status.total === 0;
    if (status.total === 0) {
      this.tablesAreDue = true;
      this.findingsDueAt = 0;
      return;
    }
    await this.readTables(status);
    await this.readFindings(status);
  }

  /** @param {Answer<Status>} status */
  async readTables(status) {
    const isLarge = status.rows.reduce((sum, bridge) => sum + Math.max(bridge.memberships, bridge.listeners), 0) > mostPolledMemberships;
    this.largeHint.hidden = !isLarge;
    if (isLarge && !this.tablesAreDue) return;
    this.tablesAreDue = false;
    const { search } = this;
    const none = search ? _("Nothing matches the search.") : _("No device has joined a group.");
    show(this.groups, [listSection(_("Groups"), await answerOf(callGroups(search)), none, (rows) => [groupTable(rows, status.total > 1)])]);
    show(this.listeners, [listSection(_("Listeners"), await answerOf(callListeners(search)), none, (rows) => [listenerTable(rows, status.total > 1)])]);
  }

  /** @param {Answer<Status>} status */
  async readFindings(status) {
    const problems = JSON.stringify(status.rows.map((bridge) => [bridge.bridge, bridge.mode, bridge.problems.map((problem) => problem.check)]));
    if (problems === this.problems && performance.now() < this.findingsDueAt) return;
    this.problems = problems;
    this.findingsDueAt = performance.now() + findingsLastMilliseconds;
    show(this.findings, [listSection(_("Findings"), await answerOf(callFindings()), _("Nothing is wrong."), (rows) => rows.map(findingEntry))]);
  }
}

const statusView = view.extend({
  render() {
    const page = new Page();
    show(page.bridges, [E("p", { class: "spinning" }, [_("Asking snoopd…")])]);
    poll.add(() => (document.hidden ? undefined : page.refresh()));
    return E("div", { style: "overflow-wrap: break-word" }, [
      E("h2", {}, [_("Multicast Snooping")]),
      E("div", { class: "cbi-map-descr" }, [_("snoopd sends multicast, such as IPTV, only to the ports that want it.")]),
      page.bridges,
      page.details,
    ]);
  },
  handleSave: null,
  handleSaveApply: null,
  handleReset: null,
});

// @ts-expect-error LuCI runs this file as the body of a function.
return statusView;
