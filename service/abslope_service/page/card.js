// Questions about the model's card, the reply of GET /v1/model.

import { decimalsFor, exact, withUnit } from "./format.js";
import { language, words } from "./language.js";

/** A table of the card as a Map, in which a column named "constructor" is like any other. */
export const lookup = (table) => new Map(Object.entries(table));

export const inputNamed = (card, name) => card.inputs.find((input) => input.name === name);

/** Returns the names of the systolic and the diastolic pressure, if this input is one of them. */
export function pairOf(card, name) {
  const readings = [
    ...card.pairs.map(({ parts }) => parts),
    ...card.derivations.filter(({ formula }) => formula === "mean_pressure").map(({ inputs }) => inputs),
  ];
  const lowest = (part) => card.extremes.find(({ reading, side }) => reading === part && side === "lowest")?.name;
  return [...readings, ...readings.map((pair) => pair.map(lowest))].find((pair) => pair.includes(name) && pair.every(Boolean));
}

/** The input behind a term: the variable itself, or the category of "name=level". None for a product. */
export const inputOfTerm = (card, term) =>
  card.inputs.find((input) => termsOf(input).includes(term));

export const termsOf = (input) =>
  input.kind === "category" ? input.levels.map((level) => `${input.name}=${level}`) : [input.name];

/** The options of a yes/no variable or a category, as [what is sent, what is shown]. */
export function choicesOf(input) {
  if (input.levels.length) return input.levels.map((level) => [level, level]);
  return [["0", words.no], ["1", words.yes]];
}

const inLanguage = (labels) => labels?.[language] ?? labels?.en;

export const targetLabel = (card) => inLanguage(card.target_labels) ?? card.target;

/** Returns an input's label within its group, or else its column's name without the unit. */
export const shortLabel = (input) => inLanguage(input.labels) ?? input.name.replace(` (${input.unit})`, "");

export const groupLabel = (group) => inLanguage(group.labels) ?? group.name;

export const groupOf = (card, name) => card.groups.find((group) => group.inputs.includes(name));

/** Returns an unambiguous label: "Heart rate" gains its group's name if another group has one too. */
export function labelOf(card, term) {
  const input = inputNamed(card, term) ?? inputOfTerm(card, term);
  if (!input) return term;
  const [label, group] = [shortLabel(input), groupOf(card, input.name)];
  const repeated = card.inputs.some((other) => other !== input && shortLabel(other) === label);
  const place = repeated ? ` (${group ? groupLabel(group) : input.name})` : "";
  return `${label}${place}${term.slice(input.name.length)}`;
}

/** An input's value, given as a number or as the text of its field, with its unit. */
export function valueText(input, value) {
  if (input.kind !== "number") return choicesOf(input).find(([sent]) => sent === choiceFor(input, value))?.[1] ?? `${value}`;
  if (typeof value === "number") return withUnit(exact(value), input.unit);
  // An entry may come with a unit of its own.
  return /^[-+−<>≤≥=\d\s.,]+$/.test(value) ? withUnit(value, input.unit) : value;
}

/** What the field of a choice holds for a value, which may be a label, a code or a boolean. */
export const choiceFor = (input, value) =>
  input.kind === "binary" && typeof value !== "string" ? choicesOf(input)[Number(value)]?.[0] : `${value}`;

/** The decimals that the model's error leaves meaningful in a prediction. */
export const targetDecimals = (card) => decimalsFor(Math.max(card.training.sigma, Math.abs(card.baseline) / 1000));

/** The share of the target's variance explained on patients left out of training; null if not measured. */
export function explainedShare({ training: { validation } }) {
  return validation && Math.max(0, 1 - (validation.rmse / validation.rmse_of_mean) ** 2);
}
