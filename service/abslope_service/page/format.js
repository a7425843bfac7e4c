// Numbers and units as people read them. Digits are never grouped, since a comma may be a decimal one.

import { words } from "./language.js";

const SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹";

const written = (value, options) =>
  value.toLocaleString(words.locale, { useGrouping: false, signDisplay: "negative", ...options }).replace("-", "−");

/** The decimals that show a spread of this size to two figures. */
export const decimalsFor = (spread) =>
  spread > 0 ? Math.min(15, Math.max(0, 1 - Math.floor(Math.log10(spread)))) : 2;

export const fixed = (value, decimals, options) =>
  written(value, { minimumFractionDigits: decimals, maximumFractionDigits: decimals, ...options });

export const signed = (value, decimals) => fixed(value, decimals, { signDisplay: "exceptZero" });

/** At most so many significant figures, but every whole digit. */
export function figures(value, count = 3, options = {}) {
  if (Math.abs(value) >= 10 ** count) return fixed(value, 0, options);
  return written(value, { maximumSignificantDigits: count, ...options });
}

/** Writes a value that someone chose, such as a threshold or an entry, without rounding it. */
export const exact = (value) => figures(value, 10);

export const percent = (share) => words.percent(Math.round(100 * share));

/** An estimated probability, which is never shown as impossible or certain. */
export function chance(probability) {
  if (probability < 0.001) return `<${words.percent(fixed(0.1, 1))}`;
  if (probability > 0.99) return `>${percent(0.99)}`;
  return probability < 0.0995 ? words.percent(fixed(100 * probability, 1)) : percent(probability);
}

/** 10^9/L becomes ×10⁹/L, which cannot be misread as more digits of the value before it. */
export const unitText = (unit) =>
  (words.units.get(unit) ?? unit)
    .replace(/^(?=10\^)/, "×")
    .replace(/\^(\d+)/g, (_, power) => [...power].map((digit) => SUPERSCRIPTS[digit]).join(""));

export const withUnit = (text, unit) => (unit ? `${text}\u00a0${unitText(unit)}` : text);

export const unitInBrackets = (unit) => unit && ` (${unitText(unit)})`;

export const listed = (names, type = "conjunction") => new Intl.ListFormat(words.locale, { type }).format(names);

/** A number as a field holds it. "1,250" could mean thousands and would be refused, so it gains a zero. */
export const typed = (value) => figures(value, 17).replace(/,\d{3}$/, "$&0");

const writeTime = (options) => (time) => new Date(time).toLocaleString(words.locale, options);

// Times are in the browser's zone.
export const clock = writeTime({ timeStyle: "short" });
export const day = writeTime({ day: "numeric", month: "short" });
export const date = writeTime({ dateStyle: "long" });
export const dateAndTime = writeTime({ dateStyle: "long", timeStyle: "short" });
