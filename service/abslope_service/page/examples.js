// Made-up patients to try the page with.

import { choicesOf, inputNamed, lookup, termsOf } from "./card.js";
import { decimalsFor } from "./format.js";
import { words } from "./language.js";

const EXAMPLE_ENTRIES = 5;
// The keys are entries of en.js and fr.js.
const TRAUMA_PATIENTS = {
  mild: {
    "Age": 28, "HR.amb": 86, "SBP.amb": 126, "DBP.amb": 74, "Hb.amb": 14.5, "VE": 250, "Time.amb": 55,
    "HR": 82, "SBP": 128, "DBP": 76, "Temp": 36.8, "RBC": 0, "Hb": 14.2, "Lactate": 1.4,
  },
  shock: {
    "Age": 61, "HR.amb": 128, "SBP.amb": 72, "DBP.amb": 40, "Hb.amb": 12.4, "VE": 1750,
    "HR": 124, "SBP": 78, "DBP": 44, "RBC": 1, "Hb": 8.9,
  },
  arrest: { "Age": 45, "HR": 0, "SBP": 0, "DBP": 0 },
  littleKnown: { "Age": 54, "HR": 112, "SBP": 95 },
};

/** A list of { name, entries }, where entries maps an input's name to its value. */
export function examplesFor(card) {
  const patients = isTraumaBase(card) ? TRAUMA_PATIENTS : patientsFromAggregates(card);
  return Object.entries(patients).map(([key, record]) => ({ name: words[key], entries: lookup(record) }));
}

const isTraumaBase = (card) =>
  inputNamed(card, "Delta.hemo")?.unit === "g/dL" && ["SBP", "Hb.amb"].every((name) => inputNamed(card, name));

/** Only the strongest variables are set: a patient who is unusual in dozens of ways would be absurd. */
function patientsFromAggregates(card) {
  const effects = lookup(card.standardised_effects);
  const strength = (input) => Math.max(...termsOf(input).map((term) => Math.abs(effects.get(term) ?? 0)));
  const strongest = card.inputs
    .filter((input) => (input.selected || !effects.size) && (input.training_range || input.kind === "category"))
    .sort((a, b) => strength(b) - strength(a))
    .slice(0, EXAMPLE_ENTRIES);
  const patient = (direction) =>
    Object.fromEntries(strongest.map((input) => [input.name, valueTowards(direction, input, effects)]));
  return { typical: patient(0), ...(effects.size > 0 && { lower: patient(-1), higher: patient(1) }) };
}

/** A value that moves the prediction down (−1) or up (1), or a usual one (0). */
function valueTowards(direction, input, effects) {
  const pushes = termsOf(input).map((term) => direction * (effects.get(term) ?? 0));
  if (input.kind === "category") return input.levels[pushes.indexOf(Math.max(...pushes))];
  const step = Math.sign(pushes[0]);
  if (input.kind === "binary") return choicesOf(input)[Number(step ? step > 0 : input.mean > 0.5)][0];
  const [low, high] = input.training_range;
  const unrounded = stepFromMiddle(input, step);
  // Rounded coarsely, so that a stage or a score comes out whole, but never from positive to zero.
  const grain = low < 0 ? input.sd : Math.min(input.sd, unrounded);
  const value = Number(unrounded.toFixed(decimalsFor(20 * grain)));
  return Math.min(high, input.maximum ?? high, Math.max(low, input.minimum ?? low, value));
}

/** One standard deviation from the middle. A positive variable counts as log-normal, so it stays positive. */
function stepFromMiddle({ mean, sd, training_range: [low] }, step) {
  if (low < 0 || mean <= 0) return mean + step * sd;
  const logVariance = Math.log1p((sd / mean) ** 2);
  return mean * Math.exp(step * Math.sqrt(logVariance) - logVariance / 2);
}
