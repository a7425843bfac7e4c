// How the model does in service: the verdict, its answers against true values, and recent inputs against training.

import { fetchDrift, fetchPerformance, reasonFor } from "./api.js";
import { inputNamed, labelOf, targetDecimals } from "./card.js";
import { byId, facts, footnote, html, panel, setChildren, table } from "./dom.js";
import { date, dateAndTime, decimalsFor, exact, fixed, percent, signed, unitInBrackets, withUnit } from "./format.js";
import { otherKeyButton } from "./frame.js";
import { words } from "./language.js";
import { trendCharts } from "./trends.js";

const URGENCY = ["drifted", "unsent", "stable", "too_few"];
const THRESHOLDS_ABREAST = 3;
const REFRESH_MS = 60_000;

let running = new AbortController();
let timer = 0;

export function stopMonitoring() {
  running.abort();
  clearTimeout(timer);
}

/** Fills the view, and again each minute. Old figures stay while it refreshes, but never after a failure. */
export async function showMonitoring(card, isRefresh = false) {
  stopMonitoring();
  running = new AbortController();
  const { signal } = running;
  const fill = (ids, content) => ids.forEach((id, index) => setChildren(byId(id), content[index]));
  const load = async (ids, reply, render) => {
    if (!isRefresh) fill(ids, [html("p", { class: "muted" }, words.waiting)]);
    const content = await reply.then((report) => render(card, report)).catch((error) => signal.aborted || [failure(error)]);
    if (!signal.aborted) fill(ids, content);
  };
  await Promise.all([
    load(["verdict", "trends", "comparisons", "performance"], fetchPerformance(byId("days").value, signal), performance),
    load(["drift"], fetchDrift(signal), (...given) => [drift(...given)]),
  ]);
  if (!signal.aborted) timer = setTimeout(() => showMonitoring(card, true), REFRESH_MS);
}

const failure = (error) => [
  html("p", { class: "muted" }, error.status === 404 ? words.noLedger : reasonFor(error)),
  error.code === "missing_scope" && otherKeyButton(),
];

/** Returns the content of the verdict, the trends, the comparisons and the scores. */
const performance = (card, report) => [
  verdict(card, report),
  panel(words.trendsTitle, report.series.length
    ? [trendCharts(card, report), footnote(words.trendsNote(report.series[0].patients))]
    : footnote(words.noTrends)),
  [report.shadow && shadow(card, report.shadow), callers(card, report.groups)],
  panel(words.scoresTitle, html("p", {}, words.scored(report.rows, report.answered_patients)), report.rows > 0 && scores(card, report)),
];

function verdict(card, { status, alarm, judged, minimum_patients: minimum, last_scored: last, ended_alarm: ended, time }) {
  const finding = () => words.alarms.get(alarm.code)(withUnit(fixed(Math.abs(alarm.bias), targetDecimals(card)), card.unit));
  const sentence = alarm
    ? words.alarmSince(date(alarm.since), finding(), alarm.patients)
    : { sound: words.sound, too_few: words.tooFew }[status](judged, minimum);
  return [
    html("p", { class: `verdict ${status}` }, html("strong", {}, words.labelled(words.statuses.get(status), "")), sentence),
    ended && html("p", {}, words.endedAlarm(date(ended))),
    footnote(card.synthetic && `${words.syntheticMark} `, last && `${words.lastScored(date(last))} `,
      html("time", { datetime: time }, words.updated(dateAndTime(time)))),
  ];
}

/** A figure over its 95% confidence interval; a dash where there is too little to give one. */
const withInterval = (value, ends, write) =>
  (value ?? null) === null ? "–" : [html("b", {}, write(value)), " ", ends && html("small", {}, words.range(...ends.map(write)))];

const errorText = (card, error) => fixed(error, targetDecimals(card) + 1);

/** The figures that the tables share, as [heading, a function from a report to its cell]. */
function measures(card) {
  const measure = (name, key, write) =>
    [`${name}${unitInBrackets(card.unit)}`, (report) => withInterval(report[key], report[`${key}_ci`], write)];
  return {
    rmse: measure(words.typicalError, "rmse", (error) => errorText(card, error)),
    bias: measure(words.bias, "bias", (bias) => signed(bias, targetDecimals(card) + 1)),
    coverage: (level) =>
      [words.covers(percent(level)), (report) => withInterval(report.coverage[level], report.coverage_ci[level], percent)],
  };
}

const byThreshold = (report) => Object.entries(report.thresholds).sort(([a], [b]) => a - b);

function scores(card, report) {
  const { rmse, bias, coverage } = measures(card);
  const { validation } = card.training;
  const inTraining = validation && html("small", {}, words.inTraining(errorText(card, validation.rmse)));
  const rows = [...Object.keys(report.coverage).map(coverage), [[rmse[0], " ", inTraining], rmse[1]], bias];
  return [
    [...Map.groupBy(byThreshold(report), (_, index) => Math.floor(index / THRESHOLDS_ABREAST)).values()].map(riskScores),
    facts(rows.map(([name, cell]) => [name, cell(report)])),
    footnote(`${words.performanceNote} ${words.skillNote}`),
  ];
}

/** Makes a table with a column for each [threshold, scores]. */
function riskScores(thresholds) {
  const row = (label, key, decimals) =>
    [label, ...thresholds.map(([, risk]) => withInterval(risk[key], risk[`${key}_ci`], (value) => fixed(value, decimals)))];
  const heading = ([threshold]) => html("span", {}, words.below(exact(Number(threshold))));
  return table("live", [words.threshold, ...thresholds.map(heading)], [
    row(words.expectedCount, "expected", 1),
    row(words.observedCount, "observed", 0),
    row(words.auc, "auc", 2),
    row(words.brier, "brier", 3),
    row(words.skill, "skill", 1),
    row(words.slope, "slope", 2),
  ]);
}

function shadow(card, comparison) {
  const { model, patients, live, candidate, skill_difference: difference, skill_difference_ci: ends } = comparison;
  const { rmse, bias, coverage } = measures(card);
  const skill = ([threshold]) => [words.skillBelow(exact(Number(threshold))),
    (report) => withInterval(report.thresholds[threshold]?.skill, null, (value) => fixed(value, 1))];
  const rows = patients ? [...byThreshold(live).map(skill), rmse, bias, ...Object.keys(live.coverage).map(coverage)] : [];
  const inPoints = (points) => signed(points, 1);
  return panel(words.shadowTitle,
    html("p", { id: "shadow-verdict" },
      html("strong", {}, words.shadowVerdicts.get(comparison.verdict)), ` ${words.samePatients(patients)} `,
      ends && words.skillDifference(inPoints(difference), words.range(...ends.map(inPoints)))),
    rows.length > 0 && table("shadow", [words.score, words.liveModel, words.shadow],
      rows.map(([name, cell]) => [name, cell(live), cell(candidate)])),
    footnote(words.shadowNote(model.version), model.synthetic && ` ${words.syntheticMark}`));
}

const tag = (status, wordings) => html("span", { class: `tag ${status}` }, wordings.get(status));

/** Splits the figures by the name of the key that asked, unless no key has a name. */
function callers(card, groups) {
  const { rmse, bias } = measures(card);
  const rows = Object.entries(groups).map(([name, group]) => [
    [name || words.unnamed, " ", html("small", {}, words.patientCount(group.rows))], bias[1](group), rmse[1](group),
    [tag(group.status, words.statuses), " ", group.alarm && html("small", {}, date(group.alarm.since))],
  ]);
  return Object.keys(groups).some(Boolean)
    && panel(words.callersTitle, table("callers wide", [words.caller, bias[0], rmse[0], words.state], rows));
}

function drift(card, report) {
  const scope = html("p", {},
    words.driftScope(report.records, dateAndTime(report.since)), !report.survives_restart && ` ${words.driftForgets}`);
  const note = footnote(words.driftTooFew(report.minimum_records));
  if (report.records < report.minimum_records) return [scope, note];
  const rows = report.variables
    .toSorted((a, b) => URGENCY.indexOf(a.status) - URGENCY.indexOf(b.status))
    .map((variable) => [
      labelOf(card, variable.name),
      [
        variable.missing_rate === null ? "–" : percent(variable.missing_rate), " ",
        html("small", {}, words.inTraining(percent(variable.training_missing_rate))),
      ],
      variable.shift === null ? "–" : withUnit(signed(variable.shift, decimalsFor(inputNamed(card, variable.name)?.sd)), variable.unit),
      tag(variable.status, words.states),
    ]);
  return [scope, table("drift wide", [words.variable, words.missingNow, words.shift, words.state], rows), note];
}
