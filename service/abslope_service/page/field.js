// One input of the form: its label, control, range, estimate and error.

import { choicesOf } from "./card.js";
import { html, setMessage } from "./dom.js";
import { describeEstimate } from "./estimates.js";
import { exact, listed, unitText } from "./format.js";

export class Field {
  constructor(card, input, id) {
    this.input = input;
    this.control = input.kind === "number" ? numberControl(input) : choiceControl(input);
    this.control.id = id;
    this.note = html("span", { class: "note" });
    this.error = html("p", { id: `${id}-error`, class: "error", hidden: "" });
    const unit = input.kind === "number" ? unitText(input.unit) : "";
    this.element = html("div", { class: "field" },
      html("div", { class: "naming" },
        html("label", { for: id }, input.name),
        html("span", { id: `${id}-about` }, aboutText(card, input))),
      html("div", { class: "control" }, this.control, html("span", { id: `${id}-unit`, class: "unit" }, unit)),
      html("p", { id: `${id}-hint`, class: "hint" }, this.note, " ", html("span", {}, rangeText(input))),
      this.error);
    this.control.setAttribute("aria-describedby", `${id}-about ${id}-unit ${id}-hint ${id}-error`);
  }

  /** The entry as typed, for the service to read. "2," is on its way to "2,4" and counts as 2. */
  get text() {
    const text = this.control.value;
    return this.input.kind === "number" ? text.trim().replace(/^([-+−]?\d+)[.,]$/, "$1") : text;
  }

  set text(text) {
    this.control.value = text;
    if (this.control.selectedIndex === -1) this.control.value = "";
  }

  showError(message = "") {
    const appears = message && this.error.hidden;
    setMessage(this.error, message);
    if (appears && this.control === document.activeElement) this.error.scrollIntoView({ block: "nearest" });
    this.control.setAttribute("aria-invalid", Boolean(message));
  }

  showEstimate(estimate) {
    const { value = "", spread = "" } = estimate && "value" in estimate ? describeEstimate(estimate, this.input) : {};
    const isNumber = this.input.kind === "number";
    this.element.dataset.source = estimate?.source ?? "";
    this.note.textContent = estimate ? `${estimate.source} ${isNumber ? spread : value}`.trim() : "";
    if (isNumber) this.control.placeholder = value ? `${spread ? "≈" : "="} ${value}` : "";
  }
}

function numberControl({ minimum, training_range: range }) {
  // A phone's decimal keypad may have no minus sign.
  const inputmode = (minimum ?? range?.[0] ?? -1) < 0 ? "text" : "decimal";
  return html("input", { type: "text", inputmode, autocomplete: "off", autocapitalize: "off", spellcheck: "false" });
}

function choiceControl(input) {
  const options = [["", "Unknown"], ...choicesOf(input)].map(([value, label]) => html("option", { value }, label));
  return html("select", { autocomplete: "off" }, options);
}

function aboutText({ derivations }, { name, description }) {
  const sources = derivations.find((derivation) => derivation.name === name)?.inputs;
  return [description !== name && description, " ", sources && html("i", {}, `or from ${listed(sources)}`)];
}

function rangeText({ kind, minimum, maximum, training_range: range }) {
  if (kind !== "number") return "";
  if (minimum !== null && maximum !== null) return `${exact(minimum)} to ${exact(maximum)}`;
  if (minimum !== null) return `at least ${exact(minimum)}`;
  if (maximum !== null) return `at most ${exact(maximum)}`;
  return range ? `seen ${exact(range[0])} to ${exact(range[1])}` : "";
}
