// The second view: how good the model is, what it selected and how it was trained.

import { effectBar, shareBar } from "./bars.js";
import { explainedShare, inputOfTerm, lookup, targetDecimals } from "./card.js";
import { byId, html, setChildren, table } from "./dom.js";
import { chance, figures, fixed, percent, signed, unitText, withUnit } from "./format.js";

const METHODS = new Map([["slobe", "SLOBE"], ["saem", "SAEM"], ["posterior", "Posterior sampling"]]);

const VERDICTS = [
  [0.02, "next to nothing", "Its prediction is hardly better than the average, whatever is entered."],
  [0.25, "little", "Patients with the same entries differ widely. Read the interval, never the single number alone."],
  [0.6, "part of it", "Much stays unexplained. Read the interval together with the single number."],
  [Infinity, "most of it", "The interval shows what stays uncertain."],
];

export function showModel(card) {
  setChildren(byId("model-view"),
    html("div", {}, accuracy(card), selection(card)),
    html("div", {}, leftOut(card), training(card)));
}

const panel = (title, ...content) => html("section", { class: "panel" }, html("h2", {}, title), content);

function accuracy(card) {
  const { validation, converged, calibrated } = card.training;
  const cautions = [
    card.synthetic && "These figures describe made-up patients and say nothing about real ones.",
    !converged && "The fit did not converge, so the selection and the effects may be off.",
    !calibrated && "The table was too small to calibrate intervals and risks. They assume Gaussian errors.",
  ].filter(Boolean);
  return panel("How much it explains",
    validation ? measuredAccuracy(card) : html("p", {}, "Not measured: the table was too small to leave patients out."),
    cautions.length > 0 && html("ul", { class: "notice" }, cautions.map((caution) => html("li", {}, caution))));
}

function measuredAccuracy(card) {
  const { rmse, rmse_of_mean: rmseOfMean, folds } = card.training.validation;
  const share = explainedShare(card);
  const [, amount, advice] = VERDICTS.find(([limit]) => share < limit);
  const error = (name, value, className) => [
    name,
    shareBar(value / Math.max(rmse, rmseOfMean), className),
    fixed(value, targetDecimals(card) + 1),
  ];
  return [
    html("div", { class: "headline" }, html("p", {},
      html("strong", { id: "explained" }, percent(share)), " ",
      html("span", {}, `of the variation in ${card.target}`))),
    html("p", {}, html("strong", {}, `The model explains ${amount}. `), advice),
    table("errors", ["Prediction", [withUnit("Typical error", card.unit && `in ${card.unit}`), 2]], [
      error("This model", rmse, "filled"),
      error("Average for all", rmseOfMean, "neutral"),
    ]),
    html("p", { class: "muted footnote" },
      `Root mean square error on patients left out of the fit, over ${folds} folds.`),
  ];
}

function selection(card) {
  if (!card.selected_variables.length) {
    return panel("Selected variables", html("p", {}, "None. The model predicts the average for every patient."));
  }
  const [effects, slopes] = [lookup(card.standardised_effects), lookup(card.coefficients)];
  const inclusion = lookup(card.inclusion_probabilities);
  const size = (term) => Math.abs(effects.get(term));
  const terms = card.selected_variables.toSorted((a, b) => size(b) - size(a));
  const rows = terms.map((term) => [
    naming(card, term),
    effectBar(effects.get(term), size(terms[0])),
    signed(effects.get(term), targetDecimals(card) + 1),
    [figures(slopes.get(term), 3, { signDisplay: "exceptZero" }), html("small", {}, perUnit(inputOfTerm(card, term)))],
    chance(inclusion.get(term)),
  ]);
  return panel("Selected variables",
    table("effects", ["Variable", ["Effect per SD", 2], "Per unit", "Inclusion"], rows),
    html("p", { class: "muted footnote" },
      `An effect is the change in ${card.target} for one standard deviation (SD) or one unit more, all else equal. `,
      "It is an association, not a cause. Inclusion is the probability that the variable belongs in the model."));
}

function perUnit(input) {
  if (input?.kind !== "number" || !input.unit) return "";
  return ` per ${unitText(input.unit).replace(/^(year|month|day|hour)s$/, "$1").replace(/^(?=[/×])/, "1")}`;
}

function leftOut(card) {
  const rows = Object.entries(card.inclusion_probabilities)
    .filter(([term]) => !card.selected_variables.includes(term))
    .sort(([, a], [, b]) => b - a)
    .map(([term, probability]) => [naming(card, term), chance(probability)]);
  return rows.length > 0 && panel("Not selected", table("left-out", ["Variable", "Inclusion"], rows));
}

function naming(card, term) {
  const { description, missing_rate: missing } = inputOfTerm(card, term) ?? {};
  const notes = [description !== term && description, missing >= 0.005 && `${percent(missing)}\u00a0missing`];
  return [term, " ", html("small", {}, notes.filter(Boolean).join(" · "))];
}

function training({ training: summary, synthetic, version }) {
  const facts = [
    ["Patients", `${summary.rows}${synthetic ? ", synthetic" : ""}`],
    ["Method", METHODS.get(summary.method) ?? summary.method],
    ["Target false discovery rate", `${figures(100 * summary.q)}%`],
    ["Second-order terms", summary.interactions ? "Considered" : "Not considered"],
    ["Transform", summary.transform],
    ["Intervals", summary.calibrated ? "Calibrated out of fold" : "Gaussian"],
    ["Version", version],
  ];
  return panel("Training",
    html("dl", { class: "facts" }, facts.map(([name, value]) =>
      html("div", {}, html("dt", {}, name), html("dd", {}, value)))),
    summary.notices.length > 0 && html("details", {},
      html("summary", {}, `Notices from training (${summary.notices.length})`),
      html("ul", {}, summary.notices.map((notice) => html("li", {}, notice)))));
}
