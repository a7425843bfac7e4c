// The course of a patient's risks over time, for a feed and for typed readings.

import { targetDecimals } from "./card.js";
import { facts, footnote, html, table } from "./dom.js";
import { chance, clock, exact, figures, fixed, percent, unitInBrackets, withUnit } from "./format.js";
import { words } from "./language.js";
import { timeChart } from "./timechart.js";

const RISKS_DRAWN = 3;

export const worseningNotice = () =>
  html("p", { class: "notice fault worsening" }, html("strong", {}, words.worsening), ` ${words.worseningNote}`);

const intervalText = (card, { lower, upper }) => words.range(...[lower, upper].map((end) => fixed(end, targetDecimals(card))));

const below = (threshold) => words.below(exact(Number(threshold)));

/** Gives an answer in brief, under its title. */
export const briefAnswer = (card, title, { risk_below: risks, interval }) => html("div", { class: "brief-answer" },
  html("h3", {}, title),
  facts([
    ...Object.entries(risks).map(([threshold, risk]) => [below(threshold), chance(risk)]),
    [words.intervalOf(percent(interval.level)), withUnit(intervalText(card, interval), card.unit)],
  ]));

/** Adds to one of a course's two answers what only the other warns of. */
export function withWarningsOf(answer, { on_arrival: onArrival, latest }) {
  const other = (answer === latest ? onArrival : latest) ?? answer;
  const isNew = (_, index) => !other.warning_details[index].routine && !answer.warnings.includes(other.warnings[index]);
  const joined = (key) => [...answer[key], ...other[key].filter(isNew)];
  return { ...answer, warnings: joined("warnings"), warning_details: joined("warning_details"), unused: [...answer.unused, ...other.unused] };
}

/** Draws the risks, or the prediction if the model has no threshold, with a table of the same figures. */
export function courseChart(card, { course, arrival }) {
  if (!course.length) return null;
  const thresholds = Object.keys(course[0].risk_below).sort((a, b) => a - b).slice(0, RISKS_DRAWN);
  const drawn = thresholds.length
    ? {
      title: words.riskTitle,
      lines: thresholds.map((threshold, index) =>
        ({ label: below(threshold), className: `risk-${index}`, values: course.map((point) => point.risk_below[threshold]) })),
      from: 0,
      write: (risk) => words.percent(figures(100 * risk, 2)),
    }
    : {
      title: `${words.expected}${unitInBrackets(card.unit)}`,
      lines: [{ label: words.expected, className: "observed", values: course.map((point) => point.prediction) }],
      band: course.map(({ interval }) => [interval.lower, interval.upper]),
      write: figures,
    };
  const marks = arrival ? [{ time: arrival, label: `${words.arrival} ${clock(arrival)}`, className: "arrival" }] : [];
  return html("div", { class: "course" },
    html("h3", {}, words.courseTitle),
    timeChart({ ...drawn, times: course.map(({ time }) => time), marks }),
    footnote(words.courseNote),
    html("details", {}, html("summary", {}, words.courseFigures),
      table("", [words.time, ...thresholds.map(below), words.intervalOf(percent(course[0].interval.level))], course.map((point) => [
        clock(point.time),
        ...thresholds.map((threshold) => chance(point.risk_below[threshold])),
        intervalText(card, point.interval),
      ]))));
}
