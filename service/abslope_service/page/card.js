// Questions about the model's card, the reply of GET /v1/model.

import { decimalsFor } from "./format.js";

/** A table of the card as a Map, in which a column named "constructor" is like any other. */
export const lookup = (table) => new Map(Object.entries(table));

export const inputNamed = (card, name) => card.inputs.find((input) => input.name === name);

/** The input behind a term: the variable itself, or the category of "name=level". None for a product. */
export const inputOfTerm = (card, term) =>
  card.inputs.find((input) => termsOf(input).includes(term));

export const termsOf = (input) =>
  input.kind === "category" ? input.levels.map((level) => `${input.name}=${level}`) : [input.name];

/** The options of a yes/no variable or a category, as [what is sent, what is shown]. */
export function choicesOf(input) {
  if (input.levels.length) return input.levels.map((level) => [level, level]);
  return [["0", "No (0)"], ["1", "Yes (1)"]];
}

/** The decimals that the model's error leaves meaningful in a prediction. */
export const targetDecimals = (card) => decimalsFor(Math.max(card.training.sigma, Math.abs(card.baseline) / 1000));

/** The share of the target's variance explained on patients left out of training; null if not measured. */
export function explainedShare({ training: { validation } }) {
  return validation && Math.max(0, 1 - (validation.rmse / validation.rmse_of_mean) ** 2);
}
