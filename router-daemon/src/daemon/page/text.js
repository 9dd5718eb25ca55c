// @ts-check
// Elements and figures. A string only ever becomes a text node, so no name can become markup.

/** @param {string} tag @param {string} className @param {...(Node | string)} children */
export function element(tag, className, ...children) {
  const made = document.createElement(tag);
  made.className = className;
  made.append(...children);
  return made;
}

/** Keeps a name's direction from turning the text around it. @param {string} text */
export function name(text) {
  return element("bdi", "", text);
}

/** @param {number} value */
function figure(value) {
  return String(Number(value.toPrecision(3)));
}

/** @param {number | null | undefined} bps */
export function rate(bps) {
  if (bps == null) return "–";
  const rounded = Number(bps.toPrecision(3));
  const power = Math.min(4, Math.max(0, Math.floor(Math.log10(rounded) / 3)));
  return `${figure(rounded / 1000 ** power)} ${["", "k", "M", "G", "T"][power]}bit/s`;
}

/** @param {number | null | undefined} ms */
export function time(ms) {
  return ms == null ? "–" : `${ms < 10 ? ms.toFixed(1) : ms.toFixed(0)} ms`;
}

/** @param {number} number @param {string} noun */
export function counted(number, noun) {
  return `${number.toLocaleString("en")} ${noun}${number === 1 ? "" : "s"}`;
}
