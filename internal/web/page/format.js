// Puts numbers and times into words.

/**
 * Writes three digits and a decimal prefix, such as "8.42 M".
 * @param {number} value
 */
function scaled(value) {
  const prefixes = ["", "k", "M", "G", "T", "P"];
  let i = 0;
  for (; value >= 999.5 && i < prefixes.length - 1; i++) value /= 1000;
  return `${i === 0 ? Math.round(value) : value.toPrecision(3)} ${prefixes[i] ?? ""}`;
}

/** @param {number} bits per second */
export const bitRate = (bits) => `${scaled(bits)}bit/s`;

/** @param {number} bits per second, for a narrow cell */
export const shortRate = (bits) => scaled(bits).replace(" ", "");

/** @param {number} count */
export const number = (count) => count.toLocaleString("en");

/** @type {(count: number, noun: string) => string} */
export const plural = (count, noun) => `${number(count)} ${noun}${count === 1 ? "" : "s"}`;

/** @param {string} time in RFC 3339 */
export const clock = (time) => new Date(time).toLocaleTimeString("en-GB");

/** @param {string} text */
export const capitalized = (text) => (text.startsWith("snoopd") ? text : text.charAt(0).toUpperCase() + text.slice(1));
