// Made-up patients to try the page with.

import { choicesOf, inputNamed, lookup, termsOf } from "./card.js";
import { decimalsFor } from "./format.js";

const TRAUMA_PATIENTS = {
  "Stable": {
    "Age": 28, "HR": 82, "SBP": 128, "DBP": 76, "Lactate": 1.4, "Temp": 36.8, "Hb": 14.2, "Hb.amb": 14.5,
    "VE": 250, "RBC": 0, "Time.amb": 55, "HR.max": 90, "SBP.min": 122, "DBP.min": 72,
  },
  "In shock": {
    "Age": 61, "HR": 124, "SBP": 78, "DBP": 44, "Temp": 34.9, "Hb": 8.9, "Hb.amb": 12.4,
    "VE": 1750, "RBC": 1, "Time.amb": 95, "HR.max": 132, "SBP.min": 65, "DBP.min": 38,
  },
  "Little known": { "Age": 54, "HR": 112, "SBP": 95 },
};

/** A list of { name, entries }, where entries maps an input's name to its text. */
export function examplesFor(card) {
  return Object.entries(isTraumaBase(card) ? TRAUMA_PATIENTS : patientsFromAggregates(card))
    .map(([name, record]) => ({ name, entries: new Map(Object.entries(record).map(([key, value]) => [key, `${value}`])) }));
}

const isTraumaBase = (card) =>
  inputNamed(card, "Delta.hemo")?.unit === "g/dL" && inputNamed(card, "SBP")?.reading === true;

function patientsFromAggregates(card) {
  const effects = lookup(card.standardised_effects);
  const strength = (input) => Math.max(...termsOf(input).map((term) => Math.abs(effects.get(term) ?? 0)));
  const selected = card.inputs.filter((input) => input.selected).sort((a, b) => strength(b) - strength(a));
  const patient = (inputs, direction) =>
    Object.fromEntries(inputs.map((input) => [input.name, valueTowards(direction, input, effects)]));
  if (!selected.length) return { Average: patient(card.inputs.filter((input) => input.training_range), 0) };
  return {
    "Average": patient(selected, 0),
    "Lower": patient(selected, -1),
    "Higher": patient(selected, 1),
    ...(selected.length > 2 && { "Little known": patient(selected.slice(0, 2), -1) }),
  };
}

/** The value that moves the prediction down (−1) or up (1) by one standard deviation, or the usual one (0). */
function valueTowards(direction, input, effects) {
  const pushes = termsOf(input).map((term) => direction * (effects.get(term) ?? 0));
  if (input.kind === "category") return input.levels[pushes.indexOf(Math.max(...pushes))];
  const step = Math.sign(pushes[0]);
  if (input.kind === "binary") return choicesOf(input)[Number(step ? step > 0 : input.mean > 0.5)][0];
  const [low, high] = input.training_range;
  const value = Number((input.mean + step * input.sd).toFixed(decimalsFor(input.sd)));
  return Math.min(high, input.maximum ?? high, Math.max(low, input.minimum ?? low, value));
}
