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

/** LuCI knows only 1 and 0, and only one case of a word. @param {string} word */
function asBoolean(word) {
  if (["true", "on", "yes", "enabled"].includes(word.toLowerCase())) return "1";
  return ["false", "off", "no", "disabled"].includes(word.toLowerCase()) ? "0" : word;
}

/** Maps each section to its bridge's: the one that it names, or else the one above it. */
function owners() {
  const bridges = uci.sections(config, "bridge").map((section) => section[".name"]);
  /** @type {Map<string, string | undefined>} */
  const owner = new Map();
  let above;
  for (const { ".name": id } of uci.sections(config)) {
    const name = valueOf(id, "bridge");
    const namesakes = bridges.filter((bridge) => valueOf(bridge, "name") === name);
    if (bridges.includes(id)) above = id;
    else owner.set(id, name ? (namesakes.find((bridge) => asBoolean(valueOf(bridge, "enabled")) !== "0") ?? namesakes[0]) : above);
  }
  return owner;
}

/** @param {string} bridge */
const sectionsOf = (bridge) => [...owners()].filter(([, owner]) => owner === bridge).map(([id]) => id);

/** @param {string} word */
const quoted = (word) => `'${word.replaceAll("'", "'\\''").replaceAll("\n", " ")}'`;

/** Has snoopd itself judge the whole file as it would be saved. */
async function check() {
  /** @type {Record<string, string>} */
  const kinds = { bridge: _("Bridge"), port: _("Port rule"), static: _("Static group") };
  const lines = [{ text: `package ${config}`, where: "" }];
  for (const section of uci.sections(config)) {
    const { ".name": id, ".type": type } = section;
    const where = `${kinds[type] ?? type} ${valueOf(id, "name") || valueOf(id, "group") || valueOf(id, "id")}`.trim() + ": ";
    lines.push({ text: `config ${quoted(type)}`, where });
    for (const key of Object.keys(section).filter((name) => !name.startsWith("."))) {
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
 * @param {string} [help]
 * @param {(word: string) => string} spell
 */
function choice(section, key, title, choices, help, spell = (word) => word.toLowerCase()) {
  const option = field(section, form.ListValue, key, title, help);
  option.load = (id) => spell(valueOf(id, key));
  option.value("", _("Default: %s").format(choices[0]?.[1]));
  // A word that this form does not know must not vanish.
  const written = uci.sections(config, section.sectiontype).map((each) => spell(valueOf(each[".name"], key)));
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

/** @param {FormMap} map */
function addBridges(map) {
  const section = sectionList(map, form.TypedSection, "bridge", _("Bridges"), _("Deleting a bridge deletes its rules too."), _("Add a bridge"));
  section.handleRemove = (bridge) => {
    for (const id of [...sectionsOf(bridge), bridge]) uci.remove(config, id);
    return map.save(null, true);
  };
  field(section, form.Value, "name", _("Bridge"), _("A name such as br-lan, or a pattern such as br-*.")).write = (bridge, name) => {
    for (const id of sectionsOf(bridge).filter((each) => valueOf(each, "bridge"))) uci.set(config, id, "bridge", name);
    uci.set(config, bridge, "name", name);
  };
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
}

/** @param {FormSection} section */
function addBridgeChoice(section) {
  const option = field(section, form.ListValue, "bridge", _("Bridge"));
  // The values are the ids of sections, which outlast a change of name.
  option.load = (id) => {
    Object.assign(option, { keylist: [], vallist: [] });
    for (const { ".name": bridge } of uci.sections(config, "bridge")) option.value(bridge, valueOf(bridge, "name") || _("new"));
    return owners().get(id);
  };
  option.write = (id, bridge) => uci.set(config, id, "bridge", valueOf(bridge, "name"));
}

/** @param {FormMap} map */
function addPortRules(map) {
  const section = sectionList(map, form.TableSection, "port", _("Port rules"),
    _("A rule is for a port such as lan1, or a pattern such as phy*. A router port gets every group. Fast leave stops a stream at once, and suits a port with one device."),
    _("Add a rule"));
  addBridgeChoice(section);
  field(section, form.Value, "name", _("Port"));
  choice(section, "router", _("Router port"), [["auto", _("detect")], ["always", _("always")], ["never", _("never")]]);
  choice(section, "fast_leave", _("Fast leave"), [["0", _("off")], ["1", _("on")]], undefined, asBoolean);
  field(section, form.DynamicList, "deny", _("Denied groups"));
}

/** @param {FormMap} map */
function addStaticGroups(map) {
  const section = sectionList(map, form.TableSection, "static", _("Static groups"),
    _("These ports get a group, such as 239.1.2.3, without joining it."), _("Add a group"));
  addBridgeChoice(section);
  field(section, form.Value, "group", _("Group"));
  field(section, form.DynamicList, "ports", _("Ports"));
}

function newMap() {
  const map = new form.Map(config, _("Multicast Snooping"),
    _("The defaults suit most homes. Other settings in /etc/config/snoopd are kept as they are."));
  const [save, redraw] = [map.save.bind(map), map.reset.bind(map)];
  // The buttons that add and delete save silently. That must stay in the browser, or half a rule could be applied from another page.
  map.save = (_callback, silent) => silent
    ? map.parse().then(() => map.load()).then(redraw)
    // Loading again lets the next attempt see a field that was put back as a change.
    : save(() => check().finally(() => map.load()));
  map.reset = () => {
    uci.unload(config);
    return map.load().then(redraw);
  };
  return map;
}

// @ts-expect-error LuCI runs this file as the body of a function.
return view.extend({
  load: () => uci.load(config),
  render() {
    const map = newMap();
    addBridges(map);
    addPortRules(map);
    addStaticGroups(map);
    return map.render();
  },
});
