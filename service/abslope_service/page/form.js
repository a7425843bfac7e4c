// The form, in the schema's groups. Inputs that have no group follow, with the selected variables first.

import { groupLabel, groupOf } from "./card.js";
import { button, byId, html, setChildren } from "./dom.js";
import { examplesFor } from "./examples.js";
import { Fields } from "./fields.js";
import { words } from "./language.js";

// These warnings cast doubt on every entry that they name.
const DOUBTS = new Set(["unit_slip", "out_of_order", "contradicted", "incompatible"]);

/** The form's fields by name. `buildForm` replaces them. */
export let form = new Fields(null, [], "input");

/** Builds the form anew. Returns the labels of the entries that the new model cannot take over. */
export function buildForm(card, onExample) {
  const before = saveForm();
  const focused = [...form.values()].find((field) => field.control === document.activeElement);
  form = new Fields(card, card.inputs, "input");
  setChildren(byId("fields"), groupsOf(card).map(([title, names]) => html("fieldset", {},
    html("legend", {}, title),
    html("div", { class: "grid" }, names.map((name) => form.get(name).element)))));
  setChildren(byId("examples"), html("span", { class: "muted" }, words.try),
    examplesFor(card).map(({ name, entries }) => button(() => onExample(entries), name)));
  const lost = restoreForm(before);
  form.get(focused?.input.name)?.control.focus();
  return lost;
}

export const saveForm = () => [...form.values()].filter((field) => field.text).map((field) => field.save());

/** Keeps an entry only where its name, kind and unit are unchanged. Returns the labels of the others. */
export function restoreForm(saved) {
  form.fill(new Map());
  return saved.filter((entry) => !form.get(entry.input.name)?.restore(entry)).map(({ label }) => label);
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

/** The form counts as an example for as long as any made-up value is left in it. */
export const holdsExample = () => [...form.values()].some((field) => field.isExample);

export function annotateForm({ errors = new Map(), slips = [], estimates = new Map(), unused = [], warnings = [] } = {}) {
  const entries = form.read();
  // Entries further down, such as an example's, are easily forgotten.
  byId("filled").textContent = words.entered(entries.size);
  const doubts = warnings.filter(({ code }) => DOUBTS.has(code));
  const doubted = new Set([...slips.map(({ name }) => name), ...doubts.flatMap(({ names }) => names)]);
  for (const [name, field] of form) {
    field.showError(errors.get(name));
    const code = unused.find((value) => value.name === name)?.code;
    const isRoutine = warnings.some((warning) => warning.code === code && warning.routine);
    const unusedAs = isRoutine ? { not_learnt: "ineffective" }[code] ?? "redundant" : "unused";
    const source = entries.has(name) && doubted.has(name) ? "doubted" : code && unusedAs;
    field.showState(source ? { source } : estimates.get(name), entries.get(name));
  }
}

export function focusField(name) {
  form.holderOf(name).control.focus();
}
