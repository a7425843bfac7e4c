// Likely slips of unit. Each is put to the user at its field, and no answer is shown until it is settled.

import { inputNamed, labelOf } from "./card.js";
import { button, html } from "./dom.js";
import { exact, listed, unitText, withUnit } from "./format.js";
import { words } from "./language.js";

/** Returns { name, value, unit, converted, isPlausible } if the text is a bare number that looks like another unit. */
export function slipOf(card, name, text) {
  const { slips = [], minimum, maximum } = inputNamed(card, name);
  // The service itself asks what "1,250" means.
  const value = /^\d*(\.\d+|,(?!\d{3}$)\d+)?$/.test(text) ? Number(text.replace(",", ".")) : NaN;
  const slip = slips.find(({ above, up_to: upTo }) => above < value && value <= upTo);
  return slip && {
    name,
    value,
    unit: slip.unit,
    converted: slip.factor ? Number((value * slip.factor + (slip.offset ?? 0)).toPrecision(4)) : null,
    isPlausible: value >= (minimum ?? value) && value <= (maximum ?? value),
  };
}

/** `slips` is one slip, or the two halves of a pressure. */
export function slipQuestion(card, slips, onConvert, onKeep) {
  const [{ name, unit }] = slips;
  const [typed, converted] = ["value", "converted"].map((key) => slips.map((slip) => exact(slip[key] ?? 0)).join("/"));
  const inOwnUnit = (text) => withUnit(text, inputNamed(card, name).unit);
  const labels = listed(slips.map((slip) => labelOf(card, slip.name)));
  return html("div", { class: "question notice", role: "group", "aria-label": labels },
    html("p", {}, words.labelled(labels, words.looksLike(typed, unitText(unit)))),
    html("p", { class: "actions" },
      slips[0].converted !== null && Object.assign(button(onConvert, words.convertTo(inOwnUnit(converted))), { className: "primary" }),
      slips.every(({ isPlausible }) => isPlausible) && button(onKeep, words.keep(inOwnUnit(typed)))));
}
