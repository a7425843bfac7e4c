// How the model does in service: its answers against true values, and recent inputs against the training table.

import { fetchDrift, fetchPerformance, reasonFor } from "./api.js";
import { labelOf, targetDecimals } from "./card.js";
import { byId, english, facts, footnote, html, notices, setChildren, table } from "./dom.js";
import { exact, figures, fixed, percent, signed, unitInBrackets } from "./format.js";
import { words } from "./language.js";

const URGENCY = ["drifted", "unsent", "stable", "too_few"];
const THRESHOLDS_ABREAST = 3;

let running = new AbortController();

export function showMonitoring(card) {
  running.abort();
  running = new AbortController();
  const { signal } = running;
  const fill = (id, reply, render, explain = reasonFor) => {
    setChildren(byId(id), footnote(words.waiting));
    reply.then((report) => render(card, report))
      .catch((error) => signal.aborted || html("p", { class: "muted" }, explain(error)))
      .then((content) => signal.aborted || setChildren(byId(id), content));
  };
  fill("performance", fetchPerformance(byId("days").value, signal), performance,
    (error) => (error.status === 404 ? words.noLedger : reasonFor(error)));
  fill("drift", fetchDrift(signal), drift);
}

/** A figure over its 95% confidence interval; a dash where there is too little to give one. */
const withInterval = (value, ends, write) =>
  value === null ? "–" : [html("b", {}, write(value)), " ", ends && html("small", {}, words.range(...ends.map(write)))];

function performance(card, report) {
  const scope = html("p", {}, words.scored(report.rows, report.answers));
  if (!report.rows) return scope;
  const decimals = targetDecimals(card) + 1;
  const named = (name) => `${name}${unitInBrackets(card.unit)}`;
  const thresholds = Object.entries(report.thresholds).sort(([a], [b]) => a - b);
  const validation = card.training.validation;
  return [
    scope,
    notices([card.synthetic && words.syntheticMark, ...report.cautions.map(english)].filter(Boolean)),
    [...Map.groupBy(thresholds, (_, index) => Math.floor(index / THRESHOLDS_ABREAST)).values()].map(riskScores),
    facts([
      ...Object.entries(report.coverage).map(([level, share]) =>
        [words.covers(percent(level)), withInterval(share, report.coverage_ci[level], percent)]),
      [
        [named(words.typicalError), " ", validation && html("small", {}, words.inTraining(fixed(validation.rmse, decimals)))],
        withInterval(report.rmse, report.rmse_ci, (error) => fixed(error, decimals)),
      ],
      [named(words.bias), withInterval(report.bias, report.bias_ci, (bias) => signed(bias, decimals))],
    ]),
    footnote(`${words.performanceNote} ${words.skillNote}`),
  ];
}

/** A column for each of some [threshold, scores]. */
function riskScores(thresholds) {
  const row = (label, key, decimals) =>
    [label, ...thresholds.map(([, risk]) => withInterval(risk[key], risk[`${key}_ci`], (value) => fixed(value, decimals)))];
  const heading = ([threshold, risk]) => html("span", {},
    words.below(exact(Number(threshold))), " ", risk.too_few_events && html("small", {}, words.fewEvents));
  return table("live", [words.threshold, ...thresholds.map(heading)], [
    row(words.expectedCount, "expected", 1),
    row(words.observedCount, "observed", 0),
    row(words.auc, "auc", 2),
    row(words.brier, "brier", 3),
    row(words.skill, "skill", 1),
    row(words.slope, "slope", 2),
  ]);
}

function drift(card, report) {
  const scope = html("p", {}, words.driftScope(report.records, figures(report.window_hours / 24)));
  if (report.records < report.minimum_records) return [scope, footnote(words.driftTooFew(report.minimum_records))];
  const rows = report.variables
    .toSorted((a, b) => URGENCY.indexOf(a.status) - URGENCY.indexOf(b.status))
    .map((variable) => [
      labelOf(card, variable.name),
      [
        variable.missing_rate === null ? "–" : percent(variable.missing_rate), " ",
        html("small", {}, words.inTraining(percent(variable.training_missing_rate))),
      ],
      variable.mean_shift === null ? "–" : signed(variable.mean_shift, 1),
      html("span", { class: `tag ${variable.status}` }, words.states.get(variable.status) ?? variable.status),
    ]);
  return [scope, table("drift wide", [words.variable, words.missingNow, words.shift, words.state], rows)];
}
