// The form, in the schema's groups. Inputs that have no group follow, with the selected variables first.

import { groupLabel, groupOf } from "./card.js";
import { button, byId, html, setChildren } from "./dom.js";
import { examplesFor } from "./examples.js";
import { Field } from "./field.js";
import { words } from "./language.js";

// The warnings that cast doubt on every entry that they name.
const DOUBTS = new Set(["unit_slip", "out_of_order", "contradicted", "incompatible"]);

let fields = new Map();

/** Builds the form anew. Returns the labels of the entries that the new model cannot take over. */
export function buildForm(card, onEdit) {
  const before = [...fields.values()];
  const focused = before.find((field) => field.control === document.activeElement);
  fields = new Map(card.inputs.map((input, index) => [input.name, new Field(card, input, `input-${index}`)]));
  setChildren(byId("fields"), groupsOf(card).map(([title, names]) => html("fieldset", {},
    html("legend", {}, title),
    html("div", { class: "grid" }, names.map((name) => fields.get(name).element)))));
  setChildren(byId("examples"), html("span", { class: "muted" }, words.try), examplesFor(card).map(({ name, entries }) =>
    button(() => {
      fillForm(entries);
      onEdit();
    }, name)));
  const lost = before.filter((field) => field.text && !carryOver(field)).map((field) => field.label);
  fields.get(focused?.input.name)?.control.focus();
  return lost;
}

/** An entry is kept only where it means what it did: the same name, kind and unit. */
function carryOver({ input, control }) {
  const heir = fields.get(input.name);
  if (heir?.input.kind !== input.kind || heir.input.unit !== input.unit) return false;
  heir.fill(control.value);
  return heir.text !== "";
}

/** A list of [title, names]. */
function groupsOf(card) {
  const rest = card.inputs.filter(({ name }) => !groupOf(card, name));
  const namesOf = (wanted) => rest.filter(wanted).map(({ name }) => name);
  const isAlone = !card.groups.length && !rest.some((input) => input.selected);
  return [
    ...card.groups.map((group) => [groupLabel(group), group.inputs]),
    [words.selectedInputs, namesOf((input) => input.selected)],
    [words.readings, namesOf((input) => !input.selected && input.reading)],
    [isAlone ? words.inputs : words.otherInputs, namesOf((input) => !input.selected && !input.reading)],
  ].filter(([, names]) => names.length);
}

/** By name, the text of each field that is not empty. */
export const readForm = () =>
  new Map([...fields].map(([name, field]) => [name, field.text]).filter(([, text]) => text));

export function fillForm(entries) {
  for (const [name, field] of fields) field.fill(entries.get(name) ?? "");
}

export function annotateForm({ errors = new Map(), estimates = new Map(), unused = [], warnings = [] } = {}) {
  // Entries further down, such as an example's, are easily forgotten.
  byId("filled").textContent = words.entered(readForm().size);
  const doubted = new Set(warnings.filter(({ code }) => DOUBTS.has(code)).flatMap(({ names }) => names));
  for (const [name, field] of fields) {
    field.showError(errors.get(name));
    const code = unused.find((value) => value.name === name)?.code;
    const source = field.text && doubted.has(name) ? "doubted" : code && (code === "redundant" ? code : "unused");
    field.showState(source ? { source } : estimates.get(name));
  }
}

export function focusField(name) {
  fields.get(name).control.focus();
}
