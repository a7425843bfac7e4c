// The form, built from the model's inputs with the selected variables first.

import { byId, html, setChildren } from "./dom.js";
import { examplesFor } from "./examples.js";
import { Field } from "./field.js";
import { listed } from "./format.js";

let fields = new Map();

/** Builds the form anew. Returns the names of the entries that the new model cannot take over. */
export function buildForm(card, onEdit) {
  const before = [...fields.values()];
  const focused = before.find((field) => field.control === document.activeElement);
  fields = new Map(card.inputs.map((input, index) => [input.name, new Field(card, input, `input-${index}`)]));
  setChildren(byId("fields"), groupsOf(card).map(fieldset));
  setChildren(byId("examples"), html("span", { class: "muted" }, "Try"), examplesFor(card).map((example) => {
    const button = html("button", { type: "button" }, example.name);
    button.addEventListener("click", () => {
      fillForm(example.entries);
      onEdit();
    });
    return button;
  }));
  const lost = before.filter((field) => field.text && !carryOver(field)).map((field) => field.input.name);
  fields.get(focused?.input.name)?.control.focus();
  return lost;
}

/** An entry is kept only where it means what it did: the same name, kind and unit. */
function carryOver({ input, control }) {
  const heir = fields.get(input.name);
  if (heir?.input.kind !== input.kind || heir.input.unit !== input.unit) return false;
  heir.text = control.value;
  return heir.text !== "";
}

function groupsOf({ inputs, derivations }) {
  const anySelected = inputs.some((input) => input.selected);
  const groups = [
    {
      title: "Selected by the model",
      about: "",
      inputs: inputs.filter((input) => input.selected),
    },
    {
      title: "Readings",
      about: `These give ${listed(derivations.map(({ name }) => name))}. A value entered directly wins.`,
      inputs: inputs.filter((input) => input.reading && !input.selected),
    },
    {
      title: anySelected ? "Other variables" : "Variables",
      about: anySelected
        ? "These help to impute a selected variable that is missing."
        : "The model selected none of these, so they do not move the prediction.",
      inputs: inputs.filter((input) => !input.reading && !input.selected),
    },
  ];
  return groups.filter((group) => group.inputs.length);
}

function fieldset({ title, about, inputs }) {
  return html("fieldset", {},
    html("legend", {}, title),
    about && html("p", { class: "muted" }, about),
    inputs.map(({ name }) => fields.get(name).element));
}

/** By name, the text of each field that is not empty. */
export const readForm = () =>
  new Map([...fields].map(([name, field]) => [name, field.text]).filter(([, text]) => text));

export function fillForm(entries) {
  for (const [name, field] of fields) field.text = entries.get(name) ?? "";
}

export function annotateForm({ errors = new Map(), estimates = new Map() } = {}) {
  // Entries further down, such as an example's, are easily forgotten.
  byId("filled").textContent = `${readForm().size} entered`;
  for (const [name, field] of fields) {
    field.showError(errors.get(name));
    field.showEstimate(estimates.get(name));
  }
}

export function focusField(name) {
  fields.get(name).control.focus();
}
