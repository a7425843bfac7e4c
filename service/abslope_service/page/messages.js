// The service's warnings and refusals, worded from their codes with the form's own labels.
// A code that is not known here is shown in the service's English.

import { inputNamed, labelOf } from "./card.js";
import { english } from "./dom.js";
import { rangeText } from "./field.js";
import { figures, listed, unitText, withUnit } from "./format.js";
import { language, words } from "./language.js";

// A warning follows the label of its first input and a colon. `v` has its values, written with that input's unit,
// and `all` and `any` list the labels of its other inputs. A `joint` one follows the labels of all its inputs.
export const WARNINGS = {
  bound: {
    en: ({ v }) => `written as a limit, and read as ${v.value}.`,
    fr: ({ v }) => `valeur écrite comme une borne, et lue comme ${v.value}.`,
  },
  thousands: {
    en: ({ v }) => `read as ${v.value}, with a separator of thousands.`,
    fr: ({ v }) => `valeur lue comme ${v.value}, avec un séparateur de milliers.`,
  },
  pooled: {
    en: ({ v }) => `not a listed level, so read as “${v.level}”.`,
    fr: ({ v }) => `modalité inconnue, lue comme «\u00a0${v.level}\u00a0».`,
  },
  bare: {
    en: ({ v }) => `the number was read as “${v.level}”.`,
    fr: ({ v }) => `le chiffre a été lu comme «\u00a0${v.level}\u00a0».`,
  },
  converted: {
    en: ({ v }) => `converted from another unit to ${v.value}.`,
    fr: ({ v }) => `valeur convertie depuis une autre unité en ${v.value}.`,
  },
  flagged: {
    en: ({ v }) => `read as ${v.value}, without the laboratory’s flag.`,
    fr: ({ v }) => `valeur lue comme ${v.value}, sans l’indicateur du laboratoire.`,
  },
  duration: {
    en: ({ v }) => `looks like a time of day, and was read as a duration of ${v.value}.`,
    fr: ({ v }) => `la saisie ressemble à une heure, et a été lue comme une durée de ${v.value}.`,
  },
  unit: {
    en: ({ v }) => `read as ${v.value}. The model knows no unit for it, so yours was not checked.`,
    fr: ({ v }) => `valeur lue comme ${v.value}. Le modèle ne lui connaît pas d’unité\u00a0: la vôtre n’a pas été vérifiée.`,
  },
  unit_slip: {
    en: ({ v }) => `${v.value} looks like a value in ${v.unit}. It was not converted: check the unit.`,
    fr: ({ v }) => `${v.value} ressemble à une valeur en ${v.unit}. Elle n’a pas été convertie\u00a0: vérifiez l’unité.`,
  },
  out_of_order: {
    en: ({ v, all }) => `${v.lower} is above ${all}, ${v.upper}. Both are used as entered.`,
    fr: ({ v, all }) => `${v.lower} dépasse ${all}, ${v.upper}. Les deux sont utilisées telles quelles.`,
  },
  contradicted: {
    en: ({ v, all }) => `entered as ${v.value}, but ${all} give ${v.derived}. The entered value is used.`,
    fr: ({ v, all }) => `la saisie est ${v.value}, mais ${all} donnent ${v.derived}. La saisie est utilisée.`,
  },
  incompatible: {
    en: ({ v, all }) => `${all} would make it ${v.value}, which is not plausible. Both are used as entered.`,
    fr: ({ v, all }) => `${all} donneraient ${v.value}, ce qui est invraisemblable. Les deux sont utilisées telles quelles.`,
  },
  underivable: {
    en: ({ all }) => `cannot be calculated from ${all} as entered.`,
    fr: ({ all }) => `calcul impossible à partir des saisies pour ${all}.`,
  },
  ratio_held: {
    en: ({ v, all }) => `${all} put it past its range, so it is held at ${v.value}.`,
    fr: ({ v, all }) => `${all} donnent une valeur hors limites, ramenée à ${v.value}.`,
  },
  gap_is_signal: {
    en: () => "not entered, and the model reads that as a sign.",
    fr: () => "valeur absente, ce que le modèle lit comme un signe.",
  },
  nothing_observed: {
    en: () => "Nothing is known of this patient, so this is the answer for all patients.",
    fr: () => "Rien n’est connu de ce patient\u00a0: c’est la réponse pour l’ensemble des patients.",
  },
  outside_training_range: {
    en: ({ v, seen }) => `${v.value} is beyond what the model has seen (${seen})${v.read_as ? `, and is read as ${v.read_as}` : ""}.`,
    fr: ({ v, seen }) => `${v.value} sort de ce que le modèle a vu (${seen})${v.read_as ? `, et compte pour ${v.read_as}` : ""}.`,
  },
  held_up: {
    en: () => "The prediction is held at the lowest level that the training data support. The true value may be lower.",
    fr: () => "La prédiction est retenue au niveau le plus bas qu’étayent les données. La vraie valeur peut être plus basse.",
  },
  critical_level: {
    en: ({ v }) => `the model would be milder at ${v.value} than at ${v.level}, so this is its answer for ${v.level}.`,
    fr: ({ v }) => `le modèle serait plus rassurant à ${v.value} qu’à ${v.level}\u00a0; voici donc sa réponse pour ${v.level}.`,
  },
  critical_risk: {
    en: ({ v }) => `at ${v.value}, a risk is raised to the one that the model gives at ${v.level}.`,
    fr: ({ v }) => `à ${v.value}, un risque est relevé à celui que le modèle donne pour ${v.level}.`,
  },
  old_model: {
    en: ({ v }) => `${v.value} is below ${v.level}, where this older model can be too mild. Its risks may be too low.`,
    fr: ({ v }) => `${v.value} est sous ${v.level}, où cet ancien modèle peut rassurer à tort. Ses risques peuvent être trop bas.`,
  },
  needs_other: {
    en: ({ any }) => `counts only together with ${any}.`,
    fr: ({ any }) => `ne compte qu’avec ${any}.`,
  },
  superseded: {
    en: ({ all }) => `serves only to calculate ${all}, which is already known.`,
    fr: ({ all }) => `ne sert qu’à calculer ${all}, dont la valeur est déjà connue.`,
  },
  overruled: {
    en: ({ v, all }) => `${v.value} is passed by ${all}, ${v.reading}, which is used in its place.`,
    fr: ({ v, all }) => `${v.value} est dépassé par ${all}, ${v.reading}, qui le remplace.`,
  },
  zeroed: {
    en: ({ v, all }) => `${v.value} is not possible while ${all} is 0, so 0 is used in its place.`,
    fr: ({ v, all }) => `${v.value} est impossible si ${all} vaut 0\u00a0; la valeur 0 est utilisée à la place.`,
  },
  not_learnt: {
    joint: true,
    en: () => "no effect, since the model learnt none in training.",
    fr: () => "aucun effet, le modèle n’en ayant appris aucun à l’entraînement.",
  },
  redundant: {
    joint: true,
    en: () => "checked, but not needed now that every selected variable is known.",
    fr: () => "sans apport, puisque toutes les variables retenues sont connues.",
  },
  ignored: {
    en: () => "passed over, as the request asked.",
    fr: () => "valeur écartée, à la demande de la requête.",
  },
  not_derived: {
    en: ({ all }) => `serves only to calculate ${all}, which was not possible.`,
    fr: ({ all }) => `ne sert qu’à calculer ${all}, ce qui n’a pas été possible.`,
  },
  coded: {
    en: () => "this entry is a code for a missing value.",
    fr: () => "cette saisie est un code de valeur manquante.",
  },
};

// The refusals that a form can bring about.
export const REFUSALS = {
  unreadable: {
    en: () => "Enter a number, or leave it empty.",
    fr: () => "Saisissez un nombre, ou laissez vide.",
  },
  ambiguous: {
    en: () => "Decimals or thousands? Write 1.25 or 1250.",
    fr: () => "Décimales ou milliers\u00a0? Écrivez 1,25 ou 1250.",
  },
  implausible: {
    en: (range) => `Not plausible. Check the unit: ${range}.`,
    fr: (range) => `Valeur invraisemblable. Vérifiez l’unité\u00a0: ${range}.`,
  },
};

const known = (table, code) => (Object.hasOwn(table, code) ? table[code][language] : undefined);

/** An answer's warnings as content: of values that could not count, of those that were not needed, and the rest. */
export function cautionsOf(card, { warnings, warning_details: details, unused }) {
  const cautions = { warnings: [], unused: [], redundant: [] };
  warnings.forEach((text, index) => {
    const { code, names } = details[index];
    const isUnused = unused.some((value) => value.code === code && names.includes(value.name));
    cautions[code === "redundant" ? code : isUnused ? "unused" : "warnings"].push(warningText(card, text, details[index]));
  });
  return cautions;
}

function warningText(card, text, { code, names, values }) {
  const wording = known(WARNINGS, code);
  if (!wording) return english(text);
  const [first, ...others] = names.map((name) => labelOf(card, name));
  const unit = inputNamed(card, names[0])?.unit ?? "";
  const write = (key, value) => {
    if (typeof value === "number") return withUnit(figures(value, 4), unit);
    return key === "unit" ? unitText(value) : value;
  };
  const v = Object.fromEntries(Object.entries(values).map(([key, value]) => [key, write(key, value)]));
  if (values.read_as === values.value) delete v.read_as;
  const seen = "low" in values && words.range(figures(values.low, 4), figures(values.high, 4));
  const sentence = wording({ v, seen, all: listed(others), any: listed(others, "disjunction") });
  return first ? words.labelled(WARNINGS[code].joint ? listed([first, ...others]) : first, sentence) : sentence;
}

export function refusalText(card, name, { code, message }) {
  const input = inputNamed(card, name);
  const hasRange = input.minimum !== null || input.maximum !== null;
  const wording = input.kind === "number" && (code !== "implausible" || hasRange) && known(REFUSALS, code);
  return wording ? wording(withUnit(rangeText(input), input.unit)) : english(message);
}
