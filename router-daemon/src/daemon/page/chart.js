// @ts-check
// A link's last minutes, as two charts.

import { element, rate, time } from "./text.js";

/** @typedef {"load_bps" | "capacity_bps" | "fair_rate_bps" | "delay_ms"} Quantity */
/** @typedef {{time_s: number} & Record<Quantity, number | null>} Sample */
/** @typedef {{from_s: number, to_s: number}} Span */

const SVG = "http://www.w3.org/2000/svg";
/** A longer pause between samples is drawn as a gap. */
const LONGEST_STEP_S = 3;
const SHORTEST_SPAN_S = 60;
/** A lower top would make noise look like a queue. */
const LEAST_DELAY_TOP_MS = 10;

/** @param {Sample[]} samples @param {number} now_s @param {number} longest_s */
export function charts(samples, now_s, longest_s) {
  const length_s = Math.min(longest_s, Math.max(SHORTEST_SPAN_S, now_s - (samples[0]?.time_s ?? now_s)));
  const span = { from_s: now_s - length_s, to_s: now_s };
  const shown = samples.filter((sample) => sample.time_s >= span.from_s);
  const ago = length_s < 120 ? `${length_s} s` : `${Math.round(length_s / 60)} min`;
  return [
    chart(shown, span, 1, rate, { load: "load_bps", capacity: "capacity_bps", fair: "fair_rate_bps" }),
    chart(shown, span, LEAST_DELAY_TOP_MS, time, { delay: "delay_ms" }),
    element("div", "axis", element("small", "", `${ago} ago`), element("small", "", "now")),
  ];
}

/**
 * @param {Sample[]} samples @param {Span} span @param {number} leastTop
 * @param {(value: number) => string} spell
 * @param {Record<string, Quantity>} lines By their class. The first is filled.
 */
function chart(samples, span, leastTop, spell, lines) {
  const values = Object.values(lines).flatMap((quantity) => samples.map((sample) => sample[quantity] ?? 0));
  const top = roundedUp(Math.max(leastTop, ...values));
  const svg = document.createElementNS(SVG, "svg");
  svg.setAttribute("viewBox", `${span.from_s} -1 ${span.to_s - span.from_s} 1`);
  svg.setAttribute("preserveAspectRatio", "none");
  svg.setAttribute("role", "img");
  svg.setAttribute("aria-label", `${Object.keys(lines).join(", ")} over time`);
  Object.entries(lines).forEach(([className, quantity], rank) => {
    for (const run of runs(samples, quantity)) {
      const outline = "M" + run.map((sample) => `${sample.time_s},${-(sample[quantity] ?? 0) / top}`).join(" ");
      if (rank === 0) svg.append(path(`${className} area`, `${outline}V0H${run[0].time_s}Z`));
      svg.append(path(className, outline));
    }
  });
  return element("figure", "", element("small", "", spell(top)), svg);
}

/** The stretches with no gap. @param {Sample[]} samples @param {Quantity} quantity */
function runs(samples, quantity) {
  /** @type {Sample[][]} */
  const all = [];
  let last_s = -Infinity;
  for (const sample of samples.filter((own) => own[quantity] != null)) {
    if (sample.time_s - last_s > LONGEST_STEP_S) all.push([]);
    all[all.length - 1].push(sample);
    last_s = sample.time_s;
  }
  return all;
}

/** @param {string} className @param {string} outline */
function path(className, outline) {
  const made = document.createElementNS(SVG, "path");
  made.setAttribute("class", className);
  made.setAttribute("d", outline);
  return made;
}

/** @param {number} value */
function roundedUp(value) {
  const decade = 10 ** Math.floor(Math.log10(value));
  return decade * ([1, 1.2, 1.5, 2, 2.5, 3, 4, 5, 6, 8].find((step) => step * decade >= value) ?? 10);
}
