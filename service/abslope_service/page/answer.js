// The answer for the patient in the form, in full and at a glance.

import { shareBar } from "./bars.js";
import { explainedShare, targetDecimals } from "./card.js";
import { contributions } from "./contributions.js";
import { densityChart } from "./density.js";
import { byId, html, setChildren, setMessage } from "./dom.js";
import { focusField } from "./form.js";
import { chance, exact, fixed, listed, percent, unitText, withUnit } from "./format.js";

/** From the first keystroke the answer is out of date: the style sheet fades it, then hides it. */
export function markAnswerStale() {
  setStale(true);
}

export function showAnswer(card, prediction) {
  const { interval, warnings } = prediction;
  const [mean, lower, upper] = [prediction.prediction, interval.lower, interval.upper]
    .map((value) => fixed(value, targetDecimals(card)));
  const range = `${percent(interval.level)} interval ${lower} to ${upper}`;
  const risks = Object.entries(prediction.risk_below)
    .map(([name, risk]) => [Number(name), risk])
    .sort(([a], [b]) => a - b);
  show([
    html("div", { class: "headline" },
      html("p", {}, html("strong", { id: "prediction" }, mean), " ", html("span", {}, unitText(card.unit))),
      html("p", { id: "interval" },
        `${percent(interval.level)} interval `, html("strong", {}, `${lower} to ${upper}`))),
    warnings.length > 0 && html("ul", { id: "warnings", class: "notice", "aria-label": "Warnings" },
      warnings.map((warning) => html("li", {}, warning))),
    densityChart(card, prediction, `Predicted distribution of ${card.target}: mean ${mean}, ${range}.`),
    risks.length > 0 && html("dl", { id: "risks" }, risks.map(([threshold, risk]) => html("div", {},
      html("dt", {}, `Risk below ${exact(threshold)}`),
      html("dd", {}, html("strong", {}, chance(risk)), shareBar(risk, "down"))))),
    html("h3", {}, "What moves the prediction"),
    contributions(card, prediction),
    modelReminder(card),
  ], [
    card.synthetic && html("span", { class: "unseen" }, "Synthetic model. "),
    html("strong", {}, withUnit(mean, card.unit)), " ", html("span", {}, range), " ",
    risks.length > 0 && html("small", {},
      "Risk below ", risks.slice(0, 3).map(([threshold, risk]) => `${exact(threshold)}: ${chance(risk)}`).join(" · ")),
    html("span", { class: "unseen" }, ` ${warnings.join(" ")}`),
  ], warnings.length);
}

function modelReminder(card) {
  const share = explainedShare(card);
  const verdict = share === null
    ? "The accuracy of this model was not measured."
    : `The model explains ${percent(share)} of the variation between patients.`;
  return html("p", { class: "muted footnote" }, `${verdict} `, html("a", { href: "#model" }, "About the model"));
}

/** In place of the answer: the fields to mend, whose messages `errors` holds by name. */
export function showInvalid(errors) {
  const buttons = [...errors.keys()].map((name) => {
    const button = html("button", { type: "button" }, `Go to ${name}`);
    button.addEventListener("click", () => focusField(name));
    return button;
  });
  const advice = `Check ${listed([...errors.keys()])}.`;
  show(vacancy(advice, html("p", { class: "actions" }, buttons)), [
    html("strong", {}, "No prediction"), " ", html("small", {}, advice), " ",
    html("span", { class: "unseen" }, [...errors.values()].join(" ")),
  ]);
}

export function showNoAnswer(reason) {
  show(vacancy(reason), [html("strong", {}, "No prediction"), " ", html("small", {}, reason)]);
}

const vacancy = (reason, actions) =>
  html("div", { class: "vacancy" }, html("strong", {}, "No prediction"), html("p", {}, reason), actions);

function show(full, brief, warningCount = 0) {
  setChildren(byId("result"), full);
  const glance = byId("glance-text");
  const next = html("p", {}, brief);
  // A screen reader announces every change here, so a retry with the same outcome changes nothing.
  if (next.textContent !== glance.textContent) glance.replaceChildren(...next.childNodes);
  setMessage(byId("warning-count"), warningCount ? `${warningCount} warning${warningCount > 1 ? "s" : ""}` : "");
  setStale(false);
}

function setStale(stale) {
  for (const id of ["result", "glance-text"]) byId(id).setAttribute("aria-busy", stale);
}
