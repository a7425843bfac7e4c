// The model's view: how good it is, what it selected and how it was trained.

import { effectBar, shareBar } from "./bars.js";
import { explainedShare, inputOfTerm, labelOf, lookup, targetDecimals } from "./card.js";
import { curveCharts } from "./curves.js";
import { byId, facts, footnote, html, notices, panel, setChildren, table } from "./dom.js";
import { chance, exact, figures, fixed, listed, percent, signed, unitInBrackets, withUnit } from "./format.js";
import { words } from "./language.js";
import { noticeText } from "./messages.js";

// The shares of explained variation at which each of the words' verdicts ends.
const VERDICT_LIMITS = [0.02, 0.25, 0.6, Infinity];

export function showModel(card) {
  const effects = lookup(card.standardised_effects);
  const terms = card.selected_variables.toSorted((a, b) => Math.abs(effects.get(b)) - Math.abs(effects.get(a)));
  const charts = curveCharts(card, terms);
  setChildren(byId("model-view"),
    html("div", {},
      accuracy(card),
      charts && panel(words.curvesTitle, charts, footnote(`${words.curvesNote} ${words.associations}`)),
      selection(card, terms)),
    html("div", {}, sources(card), credibleSets(card), leftOut(card), training(card)));
}

function accuracy(card) {
  const { validation, converged, calibrated } = card.training;
  const madeUp = card.sources.some(({ synthetic }) => synthetic) ? words.madeUpSource : words.madeUp;
  const warnings = [card.synthetic && madeUp, !converged && words.unconverged, !calibrated && words.uncalibrated];
  return panel(words.accuracyTitle,
    validation ? measuredAccuracy(card) : html("p", {}, words.tooSmallToMeasure),
    notices(warnings.filter(Boolean)));
}

function measuredAccuracy(card) {
  const { rmse, rmse_of_mean: rmseOfMean, folds } = card.training.validation;
  const skills = Object.entries(card.training.validation.skill).sort(([a], [b]) => a - b);
  const share = explainedShare(card);
  const [verdict, advice] = words.verdicts[VERDICT_LIMITS.findIndex((limit) => share < limit)];
  const error = (name, value, className) => [
    name,
    shareBar(value / Math.max(rmse, rmseOfMean), className),
    fixed(value, targetDecimals(card) + 1),
  ];
  return [
    html("p", { class: "headline" }, html("strong", { id: "explained" }, percent(share)), ` ${words.ofVariation}`),
    html("p", {}, html("strong", {}, verdict), ` ${advice}`),
    table("errors", [words.prediction, [`${words.typicalError}${unitInBrackets(card.unit)}`, 2]], [
      error(words.thisModel, rmse, "filled"),
      error(words.averageForAll, rmseOfMean, "neutral"),
    ]),
    footnote(words.errorNote(folds), card.sources.length > 0 && ` ${words.localOnly}`),
    skills.length > 0 && [
      table("skills", [words.riskTitle, words.skill], skills.map(([threshold, skill]) =>
        [words.below(withUnit(exact(Number(threshold)), card.unit)), fixed(skill, 1)])),
      footnote(words.skillNote),
    ],
  ];
}

function selection(card, terms) {
  if (!terms.length) return panel(words.selectedTitle, html("p", {}, words.noneSelected));
  const [effects, slopes, inclusion, intervals] =
    [card.standardised_effects, card.coefficients, card.inclusion_probabilities, card.posterior?.intervals ?? {}].map(lookup);
  const effectText = (effect) => signed(effect, targetDecimals(card) + 1);
  const borrows = card.sources.length > 0;
  const origin = (term) => (card.inherited_variables.includes(term) ? "inherited" : "local");
  const rows = terms.map((term) => [
    naming(card, term, borrows && html("span", { class: `tag ${origin(term)}` }, words.origins.get(origin(term)))),
    effectBar(effects.get(term), Math.abs(effects.get(terms[0]))),
    [
      html("span", {}, effectText(effects.get(term))), " ",
      intervals.has(term) && html("small", {}, words.range(...intervals.get(term).map(effectText))),
    ],
    [figures(slopes.get(term), 3, { signDisplay: "exceptZero" }), " ", html("small", {}, unitOf(inputOfTerm(card, term)))],
    inclusion.has(term) ? chance(inclusion.get(term)) : "–",
  ]);
  return panel(words.selectedTitle,
    table("effects wide", [words.variable, [words.perSd, 2], words.perUnit, words.inclusion], rows),
    footnote(`${words.effectsNote} ${card.posterior ? words.posteriorNote : words.overconfidentNote}`),
    borrows && footnote(words.originsNote),
    card.minor_variables.length > 0 && footnote(words.minorVariables(listed(card.minor_variables.map((term) => labelOf(card, term))))));
}

const reasonForForm = (card) => noticeText(card, card.training.form_reason, card.training.form_detail);

/** Names the models that training started from, and compares the result with them on the local patients. */
function sources(card) {
  if (!card.sources.length) return null;
  const { inherited_inputs: inherited, training: { borrowing, patients: local } } = card;
  const rows = card.sources.map(({ version, patients, synthetic, weight }) =>
    [[version, " ", synthetic && html("span", { class: "tag synthetic" }, words.synthetic)], `${patients}`, percent(weight)]);
  const score = (scores, key, decimals) => (key in scores ? fixed(scores[key], decimals) : "–");
  return panel(words.sourcesTitle,
    html("p", {}, reasonForForm(card)),
    table("sources", [words.version, words.patients, words.weight], rows),
    borrowing && table("borrowing", [words.onLocalPatients(local), words.skill, words.typicalError],
      [...words.borrowingRows].map(([key, label]) =>
        [label, score(borrowing.skill, key, 1), score(borrowing.rmse, key, targetDecimals(card) + 1)])),
    inherited.length > 0 && footnote(words.inheritedInputs(listed(inherited.map((name) => labelOf(card, name))))));
}

const unitOf = (input) => input?.kind === "number" && unitInBrackets(input.unit);

/** A set of one variable says no more than that variable's own probability. */
function credibleSets(card) {
  const rows = (card.posterior?.credible_sets ?? [])
    .filter(({ names }) => names.length > 1)
    .map(({ names, probability }) => [names.map((name) => html("p", {}, labelOf(card, name))), chance(probability)]);
  return rows.length > 0 && panel(words.setsTitle, table("sets", [words.oneOf, words.probability], rows), footnote(words.setsNote));
}

function leftOut(card) {
  const rows = Object.entries(card.inclusion_probabilities)
    .filter(([term]) => !card.selected_variables.includes(term))
    .sort(([, a], [, b]) => b - a)
    .map(([term, probability]) => [naming(card, term), chance(probability)]);
  return rows.length > 0 && panel(words.notSelected,
    table("left-out", [words.variable, words.inclusion], rows),
    card.posterior && footnote(words.notSelectedNote));
}

/** A term's words, and under them the name that the API and the table give it. */
function naming(card, term, tag) {
  const { description, labels, missing_rate: missing } = inputOfTerm(card, term) ?? {};
  const label = labelOf(card, term);
  const notes = [label !== term ? term : !labels && description, missing >= 0.005 && words.missing(percent(missing))];
  return [label, " ", tag, " ", html("small", {}, notes.filter((note) => note && note !== label).join(" · "))];
}

function training(card) {
  const { training: summary, form, version } = card;
  return panel(words.trainingTitle,
    facts([
      [words.patients, `${summary.patients ?? summary.rows}`],
      [words.form, words.forms.get(form) ?? form],
      [words.method, words.methods.get(summary.method) ?? summary.method],
      [words.targetFdr, words.percent(figures(100 * summary.q))],
      ...(form === "linear" ? [
        [words.products, summary.interactions ? words.yes : words.no],
        [words.transform, words.transforms.get(summary.transform) ?? summary.transform],
      ] : []),
      [words.version, version],
    ]),
    summary.form_reason && !card.sources.length && footnote(reasonForForm(card)),
    summary.notices.length > 0 && html("details", {},
      html("summary", {}, words.notices(summary.notices.length)),
      html("ul", {}, summary.notices.map((text, index) => html("li", {}, noticeText(card, text, summary.notice_details[index]))))));
}
