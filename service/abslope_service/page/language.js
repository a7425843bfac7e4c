// The page's language: the one in the address, else the browser's first that we speak.

import en from "./en.js";
import fr from "./fr.js";

const LANGUAGES = new Map([["en", en], ["fr", fr]]);

export let language = [new URLSearchParams(location.search).get("lang"), ...navigator.languages, "en"]
  .map((tag) => tag?.toLowerCase().split("-")[0])
  .find((code) => LANGUAGES.has(code));
export let words = LANGUAGES.get(language);

let isChosen = new URLSearchParams(location.search).has("lang");

const otherLanguage = () => (language === "en" ? "fr" : "en");

export function switchLanguage() {
  language = otherLanguage();
  words = LANGUAGES.get(language);
  isChosen = true;
  keepLanguage();
}

/** The choice goes into the address, and again after Back, so it outlasts a reload although the page stores nothing. */
export function keepLanguage() {
  if (isChosen) history.replaceState(null, "", `?lang=${language}${location.hash}`);
}

export function translateDocument() {
  document.documentElement.lang = language;
  for (const element of document.querySelectorAll("[data-text]")) element.textContent = words[element.dataset.text];
  for (const element of document.querySelectorAll("[data-label]")) element.ariaLabel = words[element.dataset.label];
  const button = document.getElementById("language");
  button.lang = otherLanguage();
  button.textContent = LANGUAGES.get(button.lang).languageName;
}
