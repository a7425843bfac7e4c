// What stands in for a value that was not entered: a derived value or an imputed one.

import { choicesOf, inputNamed } from "./card.js";
import { decimalsFor, figures, fixed, percent } from "./format.js";

// A reply holds only the selected variables, so the other derived values are worked out here, for display.
const FORMULAS = {
  ratio: (a, b) => a / b,
  mean_pressure: (a, b) => (b > a ? NaN : (a + 2 * b) / 3),
  difference: (a, b) => a - b,
};

/** By name, the { source, value, sd } of each empty field that has an estimate. */
export function estimatesOf(card, entries, prediction) {
  // A category, or a mere factor of a product, is imputed too, but the reply has no single value for it.
  const unknown = card.inputs.filter(({ name, selected }) => selected && !entries.has(name));
  const estimates = new Map(unknown.map(({ name }) => [name, { source: "imputed" }]));
  for (const { name, formula, inputs } of card.derivations) {
    const value = FORMULAS[formula]?.(...inputs.map((input) => Number(entries.get(input)?.replace(",", "."))));
    const { minimum, maximum } = inputNamed(card, name);
    const plausible = Number.isFinite(value) && value >= (minimum ?? value) && value <= (maximum ?? value);
    if (plausible && !entries.has(name)) estimates.set(name, { source: "derived", value, sd: 0 });
  }
  for (const variable of prediction.variables) {
    if (variable.source !== "observed") estimates.set(variable.name, variable);
  }
  return estimates;
}

/** An estimate as { value, spread } in words. For a choice, the value is how likely it is. */
export function describeEstimate({ source, value, sd }, input) {
  if (source !== "imputed") return { value: figures(value), spread: "" };
  if (input && input.kind !== "number") {
    const label = input.kind === "binary" ? choicesOf(input)[1][1] : "likely";
    return { value: `${percent(Math.min(1, Math.max(0, value)))} ${label}`, spread: "" };
  }
  const decimals = decimalsFor(sd);
  return { value: fixed(value, decimals), spread: `± ${fixed(sd, decimals)}` };
}
