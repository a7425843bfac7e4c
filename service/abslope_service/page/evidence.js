// What the entries did to the prediction, and which missing value would tell most.

import { effectBar, shareBar } from "./bars.js";
import { groupLabel, groupOf, inputNamed, labelOf, lookup, shortLabel, targetDecimals, valueText } from "./card.js";
import { button, footnote, html, table } from "./dom.js";
import { numberOf } from "./estimates.js";
import { focusField } from "./form.js";
import { figures, fixed, signed, unitInBrackets, withUnit } from "./format.js";
import { words } from "./language.js";

const [EFFECTS_SHOWN, NEXT_SHOWN] = [6, 3];

/** A table that leads from the prediction for an empty record to this one. */
export function evidence(card, answer, entries) {
  if (!card.selected_variables.length) return footnote(words.noSelection);
  if (!answer.evidence) return footnote(words.unexplained);
  const groups = answer.evidence.toSorted((a, b) => Math.abs(b.effect) - Math.abs(a.effect));
  if (!groups.length) return null;
  const sum = (some) => some.reduce((total, { effect }) => total + effect, 0);
  const shown = groups.length > EFFECTS_SHOWN ? groups.slice(0, EFFECTS_SHOWN - 1) : groups;
  const rest = groups.slice(shown.length);
  const decimals = targetDecimals(card);
  const largest = Math.max(Math.abs(groups[0].effect), Math.abs(sum(rest)), card.training.sigma / 4);
  const step = (name, effect) => [name, effectBar(effect, largest), signed(effect, decimals)];
  const total = (name, value) => [name, "", fixed(value, decimals)];
  const entriesOf = ({ names, counted_as: countedAs }) => {
    // Two readings that counted only through their difference are shown as that difference.
    if (countedAs) {
      return Object.entries(countedAs).map(([name, value]) => html("span", { class: "entry", "data-name": name },
        labelOf(card, name), " ", html("b", {}, withUnit(figures(value), inputNamed(card, name).unit)), " "));
    }
    const place = groupOf(card, names[0]);
    const isOnePlace = names.length > 1 && place && names.every((name) => place.inputs.includes(name));
    return [isOnePlace && words.labelled(groupLabel(place), ""), names.map((name, index) => {
      const input = inputNamed(card, name);
      return [html("span", { class: "entry", "data-name": name },
        isOnePlace ? shortLabel(input) : labelOf(card, name), " ",
        entries.has(name) && html("b", {}, valueText(input, entries.get(name)), index < names.length - 1 && "\u00a0·")), " "];
    })];
  };
  const isAdverse = (name) => {
    const [value, input] = [numberOf(card, entries, answer, name), inputNamed(card, name)];
    const lowersByItself = card.thresholds.length > 0 && (value - input.mean) * lookup(card.coefficients).get(name) < 0;
    return lowersByItself || value < (input.worse_below ?? -Infinity) || value > (input.worse_above ?? Infinity);
  };
  // Left unexplained, a bad value that counts upward reads as good news.
  const aside = ({ names, effect, counted_as: countedAs }) =>
    !countedAs && effect > 0 && names.some(isAdverse) && html("small", {}, words.milderThanExpected);
  return [
    html("h3", {}, words.evidenceTitle),
    table("evidence", [words.entry, [`${words.effect}${unitInBrackets(card.unit)}`, 2]], [
      total(words.nothingKnown, answer.prediction - sum(groups)),
      ...shown.map((group) => step([entriesOf(group), aside(group)], group.effect)),
      ...(rest.length ? [step(html("details", {},
        html("summary", {}, words.smallEffects(rest.length)),
        rest.map((group) => html("p", {}, entriesOf(group), ` (${signed(group.effect, decimals)})`))), sum(rest))] : []),
      total(words.thisPatient, answer.prediction),
    ]),
    footnote(`${words.againstExpected} ${words.associations}`),
  ];
}

export function mostTelling(card, answer) {
  const best = (answer.next ?? []).filter(({ gain }) => gain > 0).slice(0, NEXT_SHOWN);
  return best.length > 0 && [
    html("h3", {}, words.nextTitle),
    html("ol", { id: "next" }, best.map(({ name, gain }) => html("li", {},
      button(() => focusField(name), labelOf(card, name), shareBar(gain / best[0].gain))))),
    footnote(words.nextNote),
  ];
}
