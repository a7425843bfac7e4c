// The service's warnings, notices and refusals, worded from their codes with the form's own labels.
// A code that is not known here is shown in the service's English.

import { inputNamed, labelOf, targetLabel } from "./card.js";
import { english } from "./dom.js";
import { rangeText } from "./field.js";
import { figures, listed, unitText, withUnit } from "./format.js";
import { words } from "./language.js";

// These warnings follow the labels of all their inputs, and the others follow only that of the first.
const JOINT = new Set(["not_learnt", "redundant"]);

const known = (table, code) => (Object.hasOwn(table, code) ? table[code] : undefined);

/** Sorts an answer's warnings into those that bear on the risk, values that could not count, and routine ones. */
export function warningsOf(card, { warnings, warning_details: details, unused }, isEmpty = false) {
  const sorted = { bearing: [], unused: [], routine: [] };
  warnings.forEach((text, index) => {
    const { code, names, routine } = details[index];
    const isUnused = unused.some((value) => value.code === code && names.includes(value.name));
    // That an empty form knows nothing is no alarm.
    const isRoutine = routine || (isEmpty && code === "nothing_observed");
    sorted[isRoutine ? "routine" : isUnused ? "unused" : "bearing"].push(warningText(card, text, details[index]));
  });
  return sorted;
}

/** A wording gets `v`, the values with the first input's unit, `seen`, a range, and `all` and `any`, the other inputs. */
function warningText(card, text, { code, names, values }) {
  const wording = known(words.warningTexts, code);
  if (!wording) return english(text);
  const [first, ...others] = names.map((name) => labelOf(card, name));
  const unit = inputNamed(card, names[0])?.unit ?? "";
  const write = (key, value) => {
    if (typeof value === "number") return withUnit(figures(value, 4), key === "threshold" ? card.unit : unit);
    return key === "unit" ? unitText(value) : value;
  };
  const v = Object.fromEntries(Object.entries(values).map(([key, value]) => [key, write(key, value)]));
  if (values.read_as === values.value) delete v.read_as;
  const seen = "low" in values && words.range(figures(values.low, 4), figures(values.high, 4));
  const sentence = wording({ v, seen, all: listed(others), any: listed(others, "disjunction") });
  return first ? words.labelled(JOINT.has(code) ? listed([first, ...others]) : first, sentence) : sentence;
}

/** Words a notice of training. A model file from before format 3 has only the English text. */
export function noticeText(card, text, detail) {
  const wording = known(words.noticeTexts, detail?.code);
  if (!wording) return english(text);
  const written = (write) => Object.fromEntries(Object.entries(detail.values)
    .map(([key, value]) => [key, typeof value === "number" ? write(value) : value]));
  const names = listed(detail.names.map((name) => (name === card.target ? targetLabel(card) : labelOf(card, name))));
  return wording({ names, v: written(figures), share: written((value) => words.percent(figures(100 * value, 2))) });
}

export function refusalText(card, name, { code, message }) {
  const input = inputNamed(card, name);
  const hasRange = input.minimum !== null || input.maximum !== null;
  const wording = input.kind === "number" && (code !== "implausible" || hasRange) && known(words.refusals, code);
  return wording ? wording(withUnit(rangeText(input), input.unit)) : english(message);
}
