// What the reader looks at is kept in the URL's fragment, so that Back, a reload and a shared link all work.

import { html } from "./dom.js";
import { number } from "./format.js";

/** @import { Paging } from "./types.js" */

export const place = () => new URLSearchParams(location.hash.slice(1));

/**
 * Returns the fragment for the present place with some changes. An empty value is dropped.
 * @param {Record<string, string>} changes
 */
export function placeWith(changes) {
  const next = place();
  for (const [name, value] of Object.entries(changes)) {
    if (value) next.set(name, value);
    else next.delete(name);
  }
  return `#${next.toString()}`;
}

/**
 * Links to the pages before and after, if there is more than one.
 * @param {Paging} paging
 * @param {string} parameter
 * @param {string} noun
 */
export function pager({ offset, size, total }, parameter, noun) {
  /** @type {(to: number, label: string, arrow: string) => Element} */
  const link = (to, label, arrow) => {
    const exists = to >= 0 && to < total;
    const href = placeWith({ [parameter]: String((exists ? to : offset) || "") });
    return html("a", { href, "aria-label": `${label} ${noun.toLowerCase()}`, "aria-disabled": !exists }, arrow);
  };
  return total > size && html("span", { class: "pager", "data-key": parameter },
    `${noun} ${number(offset + 1)}–${number(Math.min(offset + size, total))} of ${number(total)}`,
    link(offset - size, "Previous", "‹"), link(offset + size, "Next", "›"));
}
