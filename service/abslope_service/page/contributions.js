// The table that leads from the baseline to the prediction, one selected variable at a time.

import { effectBar } from "./bars.js";
import { choicesOf, inputOfTerm, targetDecimals } from "./card.js";
import { html, table } from "./dom.js";
import { describeEstimate } from "./estimates.js";
import { exact, figures, fixed, signed, withUnit } from "./format.js";

export function contributions(card, { variables, baseline, prediction }) {
  if (!variables.length) {
    return html("p", { class: "muted" }, "The model selected no variable, so every patient gets this prediction.");
  }
  const decimals = targetDecimals(card) + 1;
  const largest = Math.max(...variables.map(({ contribution }) => Math.abs(contribution)), card.training.sigma / 4);
  const rows = variables
    .toSorted((a, b) => Math.abs(b.contribution) - Math.abs(a.contribution))
    .map((variable) => [
      variable.name,
      [valueText(variable, inputOfTerm(card, variable.name)), " ", sourceTag(variable.source)],
      effectBar(variable.contribution, largest, { uncertain: variable.source === "imputed" }),
      signed(variable.contribution, decimals),
    ]);
  const total = (name, value) => [name, "", "", fixed(value, decimals)];
  return [
    table("contributions", ["Variable", "Value", ["Contribution", 2]],
      [total("Baseline", baseline), ...rows, total("Prediction", prediction)]),
    variables.some(({ source }) => source === "imputed") && html("p", { class: "muted footnote" },
      "An imputed value is estimated from what is known, ± one standard deviation. The interval allows for this."),
  ];
}

const sourceTag = (source) => source !== "observed" && html("span", { class: `tag ${source}` }, source);

function valueText(variable, input) {
  const isNumber = !input || input.kind === "number";
  const unit = isNumber ? input?.unit : "";
  if (variable.source !== "observed") {
    const { value, spread } = describeEstimate(variable, input);
    return withUnit(`${value} ${spread}`.trim(), unit);
  }
  if (isNumber) return withUnit(input ? exact(variable.value) : figures(variable.value), unit);
  if (input.kind === "binary") return choicesOf(input)[variable.value][1];
  return variable.value ? "Yes" : "No";
}
