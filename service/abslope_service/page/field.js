// One input of the form: its label, control, range, estimate and error.

import { choiceFor, choicesOf, labelOf, shortLabel } from "./card.js";
import { html, setMessage } from "./dom.js";
import { describeImputed } from "./estimates.js";
import { exact, figures, listed, typed, unitText, withUnit } from "./format.js";
import { words } from "./language.js";
import { plainEntry } from "./spoken.js";

export class Field {
  constructor(card, input, id) {
    this.input = input;
    this.label = labelOf(card, input.name);
    this.derivedNote = card.extremes.some(({ name }) => name === input.name) ? words.fromReading : words.calculated;
    this.control = input.kind === "number" ? numberControl(input) : choiceControl(input);
    this.control.id = id;
    this.forget();
    this.control.addEventListener("input", () => this.forget());
    this.note = html("span", { class: "note" });
    this.error = html("p", { id: `${id}-error`, class: "error", hidden: "" });
    const unit = input.kind === "number" ? unitText(input.unit) : "";
    const label = shortLabel(input);
    const sources = card.derivations.find(({ name }) => name === input.name)?.inputs.map((name) => labelOf(card, name));
    const about = !input.labels && input.description !== label && input.description;
    this.element = html("div", { class: `field ${sources ? "derivable" : ""}`, "data-name": input.name },
      html("div", { class: "naming" },
        html("label", { for: id }, label, html("span", { class: "unseen" }, this.label.slice(label.length))),
        html("span", { id: `${id}-about` },
          about, sources && html("span", { class: "unseen" }, ` ${words.calculatedFrom(listed(sources))}`))),
      html("div", { class: "control" }, this.control, html("span", { id: `${id}-unit`, class: "unit" }, unit)),
      html("div", {},
        html("p", { id: `${id}-hint`, class: "hint" }, this.note, " ", html("span", { class: "range" }, rangeText(input))),
        this.error));
    this.control.setAttribute("aria-describedby", `${id}-about ${id}-unit ${id}-hint ${id}-error`);
  }

  /** What was settled about one text does not hold for the next. */
  forget() {
    Object.assign(this, { confirmed: false, isExample: false });
  }

  get text() {
    return this.input.kind === "number" ? plainEntry(this.control.value) : this.control.value;
  }

  save() {
    const { input, label, confirmed, isExample } = this;
    return { input, label, confirmed, isExample, value: this.control.value };
  }

  /** Takes back what `save` gave, and returns whether it still means the same. */
  restore({ input, value, confirmed, isExample }) {
    if (input.kind !== this.input.kind || input.unit !== this.input.unit) return false;
    this.fill(value, isExample);
    this.confirmed = confirmed;
    return this.text !== "";
  }

  /** Takes text as it is, and writes a number as the page's language does. */
  fill(value, isExample = false) {
    this.forget();
    this.showError();
    this.isExample = isExample && value !== "";
    if (this.input.kind !== "number") this.control.value = choiceFor(this.input, value);
    else this.control.value = typeof value === "number" ? typed(value) : value;
    if (this.control.selectedIndex === -1) this.control.value = "";
  }

  showError(message = "") {
    const appears = message && this.error.hidden;
    setMessage(this.error, message);
    if (appears && this.control === document.activeElement) this.error.scrollIntoView({ block: "nearest" });
    this.control.setAttribute("aria-invalid", Boolean(message));
  }

  /**
   * `state` is an estimate, a converted value, or says that the entry is doubted or did not count.
   * Only a calculated value or the half of a pair stands in the empty field: an estimate stays under it.
   */
  showState(state, entry) {
    const source = state?.source ?? "";
    this.element.dataset.source = source;
    if (source === "imputed") this.note.textContent = words.estimated(describeImputed(state, this.input));
    else if (source === "converted") this.note.textContent = words.readAs(withUnit(figures(state.value), this.input.unit));
    else this.note.textContent = source === "derived" ? this.derivedNote : words.fieldNotes.get(source) ?? "";
    const shown = ["derived", "converted"].includes(source) ? figures(state.value) : !this.text && entry;
    if (this.input.kind === "number") this.control.placeholder = shown ? `= ${shown}` : "";
  }
}

function numberControl({ minimum, training_range: range }) {
  // A phone's decimal keypad may have no minus sign.
  const inputmode = (minimum ?? range?.[0] ?? -1) < 0 ? "text" : "decimal";
  return html("input", { type: "text", inputmode, autocomplete: "off", autocapitalize: "off", spellcheck: "false" });
}

function choiceControl(input) {
  const options = [["", words.unknown], ...choicesOf(input)].map(([value, label]) => html("option", { value }, label));
  return html("select", { autocomplete: "off" }, options);
}

export function rangeText({ kind, minimum, maximum, training_range: range }) {
  if (kind !== "number") return "";
  if (minimum !== null && maximum !== null) return words.range(exact(minimum), exact(maximum));
  if (minimum !== null) return words.atLeast(exact(minimum));
  if (maximum !== null) return words.atMost(exact(maximum));
  return range ? words.seen(words.range(...range.map(exact))) : "";
}
