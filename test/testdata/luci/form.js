// Stand-ins for LuCI's uci and form modules, without their looks. They keep LuCI's ways of losing a setting: a select
// falls back to its first choice, a checkbox knows only "1", and a field that is empty or not drawn yet is removed.
/* global E */

let sections;
let added = 0;
const find = (id) => sections.find((section) => section[".name"] === id);

export const uci = {
  async load(config) {
    sections ??= await (await fetch(`/uci/${config}`)).json();
  },
  unload() {
    sections = undefined;
  },
  sections: (_config, type) => sections.filter((section) => !type || section[".type"] === type),
  get: (_config, id, key) => find(id)?.[key],
  set(_config, id, key, value) {
    if (value === null) delete find(id)[key];
    else find(id)[key] = value;
  },
  remove(_config, id) {
    sections = sections.filter((section) => section[".name"] !== id);
  },
};

class Value {
  keylist = [];
  vallist = [];
  loaded = {};
  inputs = {};

  constructor(option, title) {
    Object.assign(this, { option, title });
  }
  value(word, label) {
    this.keylist.push(word);
    this.vallist.push(label);
  }
  load(id) {
    return uci.get("", id, this.option);
  }
  write(id, value) {
    uci.set("", id, this.option, value);
  }
  draw(value) {
    return E("input", { value: [value ?? []].flat().join(" ") });
  }
  read(input) {
    return input.value;
  }
  parse(id) {
    if (!this.inputs[id] && this.retain) return;
    const value = this.inputs[id] ? this.read(this.inputs[id]) : "";
    if (value.length === 0 || value === this.default) uci.set("", id, this.option, null);
    else if (JSON.stringify(value) !== JSON.stringify(this.loaded[id])) this.write(id, value);
  }
}

class DynamicList extends Value {
  read(input) {
    return input.value.split(" ").filter(Boolean);
  }
}

class ListValue extends Value {
  draw(value) {
    return E("select", {}, this.keylist.map((word, i) => new Option(this.vallist[i], word, false, word === value)));
  }
}

class Flag extends Value {
  draw(value) {
    return Object.assign(E("input", { type: "checkbox" }), { checked: (value ?? this.default) === "1" });
  }
  read(input) {
    return input.checked ? "1" : "0";
  }
}

class DummyValue extends Value {
  draw(value) {
    return E("output", {}, [value]);
  }
  parse() {}
}

class Section {
  children = [];

  constructor(map, sectiontype, title) {
    Object.assign(this, { map, sectiontype, title });
  }
  option(Kind, key, title) {
    return this.children[this.children.push(new Kind(key, title)) - 1];
  }
  ids() {
    return uci.sections("", this.sectiontype).map((section) => section[".name"]);
  }
  handleAdd() {
    sections.push({ ".name": `new${++added}`, ".type": this.sectiontype });
    return this.map.save(null, true);
  }
  handleRemove(id) {
    uci.remove("", id);
    return this.map.save(null, true);
  }
  draw() {
    const field = (id, option) => {
      option.inputs[id] = Object.assign(option.draw(option.loaded[id]), { name: option.option });
      return E("label", {}, [E("span", {}, option.title), option.inputs[id]]);
    };
    return E("div", { id: this.sectiontype }, [
      E("h3", {}, this.title),
      ...this.ids().map((id) => E("p", { id }, [...this.children.map((option) => field(id, option)), this.map.button("delete", () => this.handleRemove(id))])),
      this.map.button("add", () => this.handleAdd()),
    ]);
  }
}

class FormMap {
  children = [];
  root = E("div", {});
  // It tells the test how the last button's work ended.
  outcome = E("p", { id: "outcome" });

  constructor(config) {
    this.config = config;
  }
  section(Kind, type, title) {
    return this.children[this.children.push(new Kind(this, type, title)) - 1];
  }
  fields() {
    return this.children.flatMap((section) => section.ids().flatMap((id) => section.children.map((option) => [option, id])));
  }
  async load() {
    await uci.load(this.config);
    for (const [option, id] of this.fields()) option.loaded[id] = option.load(id);
  }
  async parse() {
    for (const [option, id] of this.fields()) option.parse(id);
  }
  async save(beforeSaving) {
    await this.parse();
    await beforeSaving?.();
    await fetch(`/uci/${this.config}`, { method: "PUT", body: JSON.stringify(sections) });
    uci.unload();
    await this.render();
  }
  async reset() {
    this.draw();
  }
  async render() {
    await this.load();
    this.draw();
    return this.root;
  }
  draw() {
    const buttons = [this.button("save", () => this.save()), this.button("reset", () => this.reset())];
    this.root.replaceChildren(...this.children.map((section) => section.draw()), ...buttons, this.outcome);
  }
  button(name, act) {
    const click = async () => {
      this.outcome.textContent = "";
      this.outcome.textContent = await act().then(() => "done", (error) => `refused: ${error.message}`);
    };
    return E("button", { class: name, click }, [name]);
  }
}

export const form = { Map: FormMap, TypedSection: Section, TableSection: Section, Value, DynamicList, ListValue, Flag, DummyValue };
