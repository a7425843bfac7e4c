// Fields that are read together: a pressure may stand as a pair in one of them, and a slip of unit may span two.

import { pairOf } from "./card.js";
import { Field } from "./field.js";
import { slipOf, slipQuestion } from "./slips.js";
import { splitPair } from "./spoken.js";

// Nobody reports a pressure under this as a pair in mmHg, so "7/4" is read in the unit that it looks like.
const LEAST_SPOKEN_PRESSURE = 20;

/** A map from an input's name to its field. */
export class Fields extends Map {
  #card;
  #questions = [];

  constructor(card, inputs, idPrefix) {
    super(inputs.map((input, index) => [input.name, new Field(card, input, `${idPrefix}-${index}`)]));
    this.#card = card;
    for (const field of this.values()) field.control.addEventListener("input", () => this.#settlePair(field));
  }

  #partner(field) {
    return this.get(pairOf(this.#card, field.input.name)?.find((name) => name !== field.input.name));
  }

  /** Returns a list of [name, text] if the field holds a pair such as "70/40". */
  #halves(field) {
    const pair = field && this.#partner(field) && pairOf(this.#card, field.input.name);
    const halves = pair && splitPair(field.control.value);
    if (!halves) return null;
    const [upper, lower] = halves.map((text, index) => slipOf(this.#card, pair[index], text));
    const unit = upper?.value < LEAST_SPOKEN_PRESSURE && upper.unit === lower?.unit ? ` ${upper.unit}` : "";
    return halves.map((text, index) => [pair[index], `${text}${unit}`]);
  }

  /** A pair in one field empties the other. Typing in that other one leaves the first with its own half. */
  #settlePair(field) {
    const partner = this.#partner(field);
    if (this.#halves(field)) partner.fill("");
    else if (this.#halves(partner)) partner.fill(new Map(this.#halves(partner)).get(partner.input.name));
  }

  /** Returns the field in which an input was typed, which is its partner's if that holds the pair. */
  holderOf(name) {
    const partner = this.#partner(this.get(name));
    return this.#halves(partner) ? partner : this.get(name);
  }

  /** Returns the text of each entry by name. A confirmed value states its unit, so that nothing doubts it again. */
  read() {
    return new Map([...this].flatMap(([name, field]) => (this.#halves(field) ?? [[name, field.text]])
      .filter(([, text]) => text)
      .map(([part, text]) => [part, field.confirmed && slipOf(this.#card, part, text) ? `${text} ${field.input.unit}` : text])));
  }

  fill(entries, isExample = false) {
    for (const [name, field] of this) field.fill(entries.get(name) ?? "", isExample);
    this.ask([]);
  }

  get slips() {
    return [...this.read()].map(([name, text]) => !this.holderOf(name).confirmed && slipOf(this.#card, name, text)).filter(Boolean);
  }

  /** Puts each slip to the user, with one question for both halves of a pressure. */
  ask(slips, onSettled) {
    for (const question of this.#questions) question.remove();
    const groups = Map.groupBy(slips, ({ name, unit }) => `${pairOf(this.#card, name) ?? name} ${unit}`);
    this.#questions = [...groups.values()].map((group) => this.#askAbout(group, onSettled));
  }

  #askAbout(slips, onSettled) {
    const order = pairOf(this.#card, slips[0].name) ?? [];
    slips.sort((a, b) => order.indexOf(a.name) - order.indexOf(b.name));
    const field = this.holderOf(slips[0].name);
    const settle = (action) => () => {
      slips.forEach(action);
      question.remove();
      field.control.focus();
      onSettled();
    };
    const convert = ({ name, converted }) => {
      for (const [part, text] of this.#halves(this.holderOf(name)) ?? []) this.get(part).fill(text);
      this.get(name).fill(converted);
    };
    const question = slipQuestion(this.#card, slips, settle(convert), settle(({ name }) => { this.holderOf(name).confirmed = true; }));
    // It follows the later of a pair's fields, so that Tab still goes from one to the other.
    const own = [field.element, this.#partner(field)?.element];
    [...field.element.parentNode.children].findLast((element) => own.includes(element)).after(question);
    if (own.some((element) => element?.contains(document.activeElement))) question.scrollIntoView({ block: "nearest" });
    return question;
  }
}
