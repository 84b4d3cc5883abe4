"use strict";
"require form";
"require rpc";
"require uci";
"require view";

const config = "snoopd";

/** @type {(text: string) => Promise<Answer<never>>} */
const callCheck = rpc.declare({ object: "snoopd", method: "check", params: ["config"], reject: true });

/** @param {string} id @param {string} key */
const valueOf = (id, key) => [uci.get(config, id, key) ?? []].flat().join(" ").trim();

/** LuCI knows only 1 and 0. @param {string} word */
function asBoolean(word) {
  if (["true", "on", "yes", "enabled"].includes(word.toLowerCase())) return "1";
  return ["false", "off", "no", "disabled"].includes(word.toLowerCase()) ? "0" : word;
}

/** @param {string} [type] */
const idsOf = (type) => uci.sections(config, type).map((section) => section[".name"]);

/** @param {string} id */
const keysOf = (id) => Object.keys(uci.sections(config).find((section) => section[".name"] === id) ?? {}).filter((key) => !key.startsWith("."));

/**
 * The id of the bridge section to which each other section belongs, shown or not. The file says that by name or by
 * position, and the form can change both.
 * @type {Map<string, string | undefined>}
 */
const owners = new Map();

/** Pairs the sections that are no bridges with the bridge above them. */
function positions() {
  const bridges = idsOf("bridge");
  let above = "";
  return idsOf().flatMap((id) => {
    if (!bridges.includes(id)) return [{ id, above }];
    above = id;
    return [];
  });
}

function readOwners() {
  const bridges = idsOf("bridge");
  for (const { id, above } of positions().filter((each) => !bridges.includes(owners.get(each.id) ?? ""))) {
    const name = valueOf(id, "bridge");
    const namesakes = bridges.filter((bridge) => valueOf(bridge, "name") === name);
    owners.set(id, name ? (namesakes.find((bridge) => asBoolean(valueOf(bridge, "enabled")) !== "0") ?? namesakes[0]) : above);
  }
}

function writeOwners() {
  for (const { id, above } of positions()) {
    const owner = owners.get(id);
    const name = owner && valueOf(owner, "name");
    const written = valueOf(id, "bridge");
    if (name && (written ? written !== name : owner !== above)) uci.set(config, id, "bridge", name);
  }
}

/** @param {string} word */
const quoted = (word) => `'${word.replaceAll("'", "'\\''").replaceAll("\n", " ")}'`;

/** Has snoopd itself judge the whole file as it would be saved. */
async function check() {
  /** @type {Record<string, string>} */
  const kinds = { bridge: _("Bridge"), port: _("Port rule"), static: _("Static group") };
  const lines = [{ text: `package ${config}`, where: "" }];
  for (const { ".name": id, ".type": type } of uci.sections(config)) {
    const where = `${kinds[type] ?? type} ${valueOf(id, "name") || valueOf(id, "group") || valueOf(id, "id")}`.trim() + ": ";
    lines.push({ text: `config ${quoted(type)}`, where });
    for (const key of keysOf(id)) {
      const value = uci.get(config, id, key) ?? [];
      const keyword = Array.isArray(value) ? "list" : "option";
      lines.push(...[value].flat().map((item) => ({ text: `${keyword} ${quoted(key)} ${quoted(item)}`, where })));
    }
  }
  const { error } = await callCheck(lines.map((line) => line.text).join("\n"));
  if (error) {
    // These lines are not those of the file, so their numbers would mislead.
    const message = error.replace(/ on line \d+/, "").replace(/^\/proc\/self\/fd\/0:(\d*):? /, (_all, line) => lines[line - 1]?.where ?? "");
    throw new Error(message);
  }
}

/** @param {FormSection} section @param {OptionClass} kind @param {string} key @param {string} title @param {string} [help] */
function field(section, kind, key, title, help) {
  const option = section.option(kind, key, title, help);
  option.retain = true;
  return option;
}

/**
 * A choice of words. Unset is a choice of its own, since a later section overrides an earlier one only with what it sets.
 * @param {FormSection} section @param {string} key @param {string} title
 * @param {[word: string, label: string][]} choices The first is the default.
 * @param {string} help
 * @param {(word: string) => string} spell
 */
function choice(section, key, title, choices, help, spell = (word) => word.toLowerCase()) {
  const option = field(section, form.ListValue, key, title, help);
  option.load = (id) => spell(valueOf(id, key));
  option.value("", _("Default: %s").format(choices[0]?.[1]));
  // A word that this form does not know must not vanish.
  const written = idsOf(section.sectiontype).map((id) => spell(valueOf(id, key)));
  const labels = new Map(choices);
  for (const word of new Set([...labels.keys(), ...written.filter(Boolean)])) option.value(word, labels.get(word) ?? word);
}

/** @param {FormMap} map @param {SectionClass} kind @param {string} type @param {string} title @param {string} help @param {string} add */
function sectionList(map, kind, type, title, help, add) {
  const section = map.section(kind, type, title, help);
  Object.assign(section, { anonymous: true, addremove: true, addbtntitle: add });
  const enabled = field(section, form.Flag, "enabled", _("Enabled"));
  enabled.default = "1";
  enabled.load = (id) => asBoolean(valueOf(id, "enabled")) || "1";
  return section;
}

/** Tells of the keys that have no field, so that a section does not look emptier than it is. @param {FormSection} section */
function addOtherKeys(section) {
  const shown = section.children.map((option) => option.option);
  /** @param {string} id */
  const others = (id) => keysOf(id).filter((key) => !shown.includes(key)).map((key) => `${key}: ${valueOf(id, key)}`).join(", ");
  if (idsOf(section.sectiontype).some(others)) {
    field(section, form.DummyValue, "_others", _("Also in the file")).load = (id) => others(id) || "–";
  }
}

/** @param {FormMap} map */
function addBridges(map) {
  const section = sectionList(map, form.TypedSection, "bridge", _("Bridges"), _("Deleting a bridge deletes its rules too."), _("Add a bridge"));
  section.handleRemove = (bridge) => {
    for (const id of idsOf().filter((each) => each === bridge || owners.get(each) === bridge)) uci.remove(config, id);
    return map.save(null, true);
  };
  field(section, form.Value, "name", _("Bridge"), _("A name such as br-lan, or a pattern such as br-*."));
  choice(section, "mode", _("Mode"), [["snoop", _("snoop")], ["observe", _("only observe")]],
    _("An observer changes nothing, and shows what snoopd would do."));
  choice(section, "querier", _("Querier"), [["auto", _("automatic")], ["always", _("always")], ["off", _("off")]],
    _("A querier asks devices what they want. Automatic asks while no other querier is heard."));
  choice(section, "igmp_version", _("IGMP version"), [["auto", _("automatic")], ["3", "IGMPv3"], ["2", "IGMPv2"]],
    _("Automatic follows the querier."));
  choice(section, "reports", _("Reports"), [["forward", _("to routers")], ["proxy", _("merged (proxy)")], ["flood", _("to all ports")]],
    _("Where the joins and leaves of devices go."));
  choice(section, "unregistered", _("Groups without listeners"), [["routers", _("to routers")], ["flood", _("to all ports")]],
    _("Sending them to all ports helps a device that never joins."));
  choice(section, "offload", _("Switch chip"), [["flood", _("flood its ports")], ["prune", _("prune in the chip")]],
    _("Flooding the wired ports is safe, and Wi-Fi is pruned either way. Pruning in the chip has been tested only on a model of one."));
  addOtherKeys(section);
}

/** @param {FormSection} section */
function addBridgeChoice(section) {
  const option = field(section, form.ListValue, "bridge", _("Bridge"));
  option.load = (id) => {
    Object.assign(option, { keylist: [], vallist: [] });
    for (const bridge of idsOf("bridge")) option.value(bridge, valueOf(bridge, "name") || _("new"));
    return owners.get(id);
  };
  option.write = (id, bridge) => void owners.set(id, bridge);
}

/** @param {FormMap} map */
function addPortRules(map) {
  const section = sectionList(map, form.TypedSection, "port", _("Port rules"), _("Where several rules are for one port, the later wins."), _("Add a rule"));
  addBridgeChoice(section);
  field(section, form.Value, "name", _("Port"), _("A name such as lan1, or a pattern such as phy*."));
  choice(section, "router", _("Router port"), [["auto", _("detect")], ["always", _("always")], ["never", _("never")]],
    _("A router port gets every group."));
  choice(section, "fast_leave", _("Fast leave"), [["0", _("off")], ["1", _("on")]],
    _("Stops a stream at once, without asking. Only for a port with one device."), asBoolean);
  field(section, form.DynamicList, "deny", _("Denied groups"), _("Groups that cannot be joined here, such as 239.1.1.0/24."));
  addOtherKeys(section);
}

/** @param {FormMap} map */
function addStaticGroups(map) {
  const section = sectionList(map, form.TableSection, "static", _("Static groups"),
    _("These ports get a group, such as 239.1.2.3, without joining it."), _("Add a group"));
  addBridgeChoice(section);
  field(section, form.Value, "group", _("Group"));
  field(section, form.DynamicList, "ports", _("Ports"));
  addOtherKeys(section);
}

function newMap() {
  const map = new form.Map(config, _("Multicast Snooping"),
    _("The defaults suit most homes. Other settings in /etc/config/snoopd are kept as they are."));
  const [load, save, redraw] = [map.load.bind(map), map.save.bind(map), map.reset.bind(map)];
  map.load = () => uci.load(config).then(readOwners).then(load);
  map.save = (_callback, silent) => {
    // The buttons that add and delete save silently. That stays in the browser, or half a rule could be applied from another page.
    if (silent) return map.parse().then(map.load).then(redraw);
    return save(() => {
      writeOwners();
      // Without the load, a field that is put back after a refusal would count as unchanged.
      return check().finally(map.load);
    });
  };
  map.reset = () => {
    uci.unload(config);
    owners.clear();
    return map.load().then(redraw);
  };
  return map;
}

const settingsView = view.extend({
  load: () => uci.load(config),
  render() {
    const map = newMap();
    addBridges(map);
    addPortRules(map);
    addStaticGroups(map);
    return map.render();
  },
});

// @ts-expect-error LuCI runs this file as the body of a function.
return settingsView;
