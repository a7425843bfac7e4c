// What stands in for a value that was not entered: a derived value or an imputed one.

import { choicesOf, inputNamed } from "./card.js";
import { chance, decimalsFor, fixed } from "./format.js";
import { words } from "./language.js";

// A reply holds only the selected variables, so the other derived values are worked out here, for display.
const FORMULAS = {
  ratio: (a, b) => a / b,
  mean_pressure: (a, b) => (b > a ? NaN : (a + 2 * b) / 3),
  difference: (a, b) => a - b,
};

/** Returns an entry as the number that the service read, or NaN. */
export const numberOf = (card, entries, prediction, name) =>
  prediction.warning_details.find(({ code, names }) => code === "converted" && names[0] === name)?.values.value
  ?? Number(`${entries.get(name)}`.replace(inputNamed(card, name).unit, "").replace(",", ".").replace("−", "-"));

/** Returns by name the { source, value, sd } of each empty field's estimate, and of each entry that was converted. */
export function estimatesOf(card, entries, prediction) {
  const estimates = new Map(prediction.warning_details.filter(({ code }) => code === "converted")
    .map(({ names: [name], values: { value } }) => [name, { source: "converted", value }]));
  for (const { name, formula, inputs } of card.derivations) {
    const value = FORMULAS[formula]?.(...inputs.map((part) => numberOf(card, entries, prediction, part)));
    const { minimum, maximum } = inputNamed(card, name);
    const plausible = Number.isFinite(value) && value >= (minimum ?? value) && value <= (maximum ?? value);
    if (plausible && !entries.has(name)) estimates.set(name, { source: "derived", value, sd: 0 });
  }
  for (const variable of prediction.variables) {
    if (variable.source !== "observed" && !entries.has(variable.name)) estimates.set(variable.name, variable);
  }
  for (const { code, names: [name], values } of prediction.warning_details) {
    if (code === "ratio_held") estimates.set(name, { source: "derived", value: values.value, sd: 0 });
    // The shock index of a stopped heart has no value, and a usual-looking one would reassure.
    if (code === "underivable") estimates.delete(name);
  }
  return estimates;
}

/** An imputed value in words. For a choice, it is how likely the choice is. */
export function describeImputed({ value, sd }, input) {
  if (input.kind === "binary") return words.labelled(choicesOf(input)[1][1], chance(value));
  const decimals = decimalsFor(sd);
  return `${fixed(value, decimals)}\u00a0±\u00a0${fixed(sd, decimals)}`;
}
