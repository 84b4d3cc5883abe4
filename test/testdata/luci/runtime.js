// A stand-in for the parts of LuCI's runtime that the pages use. It keeps LuCI's traps: a bare string is HTML,
// null is printed, a file sees only the modules that it requires, and a call that the ACL lacks is refused.
import { form, uci } from "./form.js";

function append(parent, children) {
  if (Array.isArray(children)) parent.append(...children);
  else if (children instanceof Node) parent.append(children);
  else if (children) parent.innerHTML = children; // eslint-disable-line no-restricted-properties
  return parent;
}

window.E = (tag, attributes, children) => {
  const element = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") element.addEventListener(name, value);
    else element.setAttribute(name, value);
  }
  return append(element, children);
};
window._ = (text) => text;
window.L = { url: (path) => `/${path}` };
String.prototype.format = function (...values) {
  return this.replace(/%[sd]/g, () => values.shift());
};

window.polls = 0;
const modules = {
  form,
  uci,
  view: { extend: (members) => members },
  dom: {
    content(parent, children) {
      parent.replaceChildren();
      append(parent, children);
    },
  },
  poll: {
    async add(step) {
      await step();
      window.polls++;
      setTimeout(() => this.add(step), 500);
    },
  },
  rpc: {
    declare: ({ object, method, params = [] }) => async (...values) => {
      const body = JSON.stringify(Object.fromEntries(params.map((name, i) => [name, values[i]])));
      const response = await fetch(`/ubus/${object}/${method}`, { method: "POST", body });
      if (!response.ok) throw new Error(`RPC call to ${object}/${method} failed: ${await response.text()}`);
      return response.json();
    },
  },
};

const source = await (await fetch(`/luci-static/resources/view/${document.body.dataset.view}.js`)).text();
const required = [...source.matchAll(/^"require (\w+)";$/gm)].map((match) => match[1]);
const view = new Function(...required, source)(...required.map((name) => modules[name]));
await view.load?.();
document.body.append(await view.render());
