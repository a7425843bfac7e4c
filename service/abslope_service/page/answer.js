// The answer for the patient in the form, in full and at a glance: the risks, then the interval, then the number.

import { riskBar } from "./bars.js";
import { explainedShare, labelOf, targetDecimals, targetLabel } from "./card.js";
import { briefAnswer, courseChart, worseningNotice } from "./course.js";
import { densityChart } from "./density.js";
import { button, byId, footnote, html, notices, setChildren, setMessage } from "./dom.js";
import { evidence, mostTelling } from "./evidence.js";
import { focusField, holdsExample } from "./form.js";
import { chance, exact, fixed, listed, percent, unitText, withUnit } from "./format.js";
import { words } from "./language.js";
import { warningsOf } from "./messages.js";

const RISKS_AT_A_GLANCE = 3;
const PATIENCE_MS = 1000;

let waiting = 0;

/** From the first keystroke the answer is out of date. It fades at once, and gives way to a word that the page is waiting. */
export function markAnswerStale() {
  setStale(true);
  waiting ||= setTimeout(showWaiting, PATIENCE_MS);
}

export function showWaiting() {
  show(html("div", { class: "vacancy waiting" }, words.waiting), html("span", { class: "waiting" }, words.waiting));
  setStale(true);
}

/**
 * `entries` is what was sent, and `rates` has the share of all patients below each threshold.
 * With a `course`, the answer is the one on arrival or, after a worsening, the latest.
 */
export function showAnswer(card, answer, entries, rates, course = null) {
  const { interval } = answer;
  const [mean, lower, upper] = [answer.prediction, interval.lower, interval.upper]
    .map((value) => fixed(value, targetDecimals(card)));
  const [level, range] = [words.intervalOf(percent(interval.level)), words.range(lower, upper)];
  const risks = Object.entries(answer.risk_below)
    .map(([name, risk]) => ({ threshold: Number(name), risk, rate: rates[name] }))
    .sort((a, b) => a.threshold - b.threshold);
  const { bearing, unused, routine } = warningsOf(card, answer, !entries.size && !course);
  if (course?.insufficient) bearing.unshift(words.noEstimates.get("too_little"));
  unused.push(...course?.skipped ?? []);
  const warnings = [...bearing, ...unused];
  const figure = (id, name, value) =>
    html("div", {}, html("dt", {}, name), html("dd", {}, html("strong", { id }, value), " ", unitText(card.unit)));
  show([
    course?.worsening && worseningNotice(),
    course && html("h3", {}, course.worsening ? words.asNow : course.arrival ? words.onArrival : words.notArrived),
    risks.length > 0 && html("dl", { id: "risks" }, risks.map((risk) => riskCard(card, risk))),
    notices(bearing, { id: "warnings", "aria-label": words.warnings }),
    unused.length > 0 && html("div", { id: "unused", class: "notice" },
      html("h3", {}, words.unusedTitle), html("ul", {}, unused.map((text) => html("li", {}, text)))),
    html("dl", { class: "estimate" }, figure("interval", level, range), figure("prediction", words.expected, mean)),
    course?.arrival && briefAnswer(card, ...(course.worsening ? [words.onArrival, course.on_arrival] : [words.asNow, course.latest])),
    course && courseChart(card, course),
    densityChart(card, answer, words.distribution(targetLabel(card), mean, `${level} ${range}`)),
    evidence(card, answer, entries),
    routine.length > 0 && html("div", { id: "routine" }, routine.map((text) => footnote(text))),
    mostTelling(card, answer),
    modelReminder(card),
  ], [
    card.synthetic && html("span", { class: "unseen" }, `${words.syntheticMark} `),
    holdsExample() && html("span", { class: "tag example" }, words.example),
    course?.worsening && html("span", { class: "tag alarm" }, words.worsening),
    html("span", { class: "risks" }, risks.slice(0, RISKS_AT_A_GLANCE).map(({ threshold, risk }) =>
      html("span", {}, html("small", {}, words.below(exact(threshold))), " ", html("strong", {}, chance(risk)), " "))),
    html("small", {}, words.labelled(level, withUnit(range, card.unit))),
    html("span", { class: "unseen" }, warnings.map((text) => ` ${plain(text)}`)),
  ], warnings.length);
}

const riskCard = (card, { threshold, risk, rate }) => html("div", {},
  html("dt", {}, words.below(withUnit(exact(threshold), card.unit))),
  html("dd", {},
    html("strong", {}, chance(risk)),
    riskBar(risk, rate),
    rate !== undefined && html("small", {}, `${words.allPatients} `, html("b", {}, chance(rate)))));

function modelReminder(card) {
  const share = explainedShare(card);
  const verdict = share === null ? words.unmeasured : words.explains(percent(share));
  return footnote(`${verdict} `, html("a", { href: "#model" }, words.aboutModel));
}

/** Lists the fields to check in place of the answer. `errors` maps the invalid ones to their messages. */
export function showInvalid(card, errors, slips) {
  const names = [...new Set([...errors.keys(), ...slips.map(({ name }) => name)])];
  const buttons = names.map((name) => button(() => focusField(name), words.goTo(labelOf(card, name))));
  const advice = (errors.size ? words.mend : words.checkUnit)(listed(names.map((name) => labelOf(card, name))));
  show(vacancy(advice, html("p", { class: "actions" }, buttons)), [
    html("strong", {}, words.noPrediction), " ", html("small", {}, advice), " ",
    html("span", { class: "unseen" }, [...errors.values()].map(plain).join(" ")),
  ]);
}

export function showNoAnswer(reason, actions) {
  show(vacancy(reason, actions), [html("strong", {}, words.noPrediction), " ", html("small", {}, plain(reason))]);
}

const vacancy = (reason, actions) =>
  html("div", { class: "vacancy" }, html("strong", {}, words.noPrediction), html("p", {}, reason), actions);

/** Returns the text of content that is also shown elsewhere, since an element can have only one parent. */
const plain = (content) => [content].flat(Infinity).filter(Boolean).map((part) => part.textContent ?? part).join("");

function show(full, brief, warningCount = 0) {
  clearTimeout(waiting);
  waiting = 0;
  setChildren(byId("result"), full);
  // A screen reader announces every change here, so a retry with the same outcome changes nothing.
  setMessage(byId("glance-text"), brief);
  setMessage(byId("warning-count"), warningCount > 0 && words.warningCount(warningCount));
  setStale(false);
}

function setStale(stale) {
  for (const id of ["result", "glance-text"]) byId(id).setAttribute("aria-busy", stale);
}
