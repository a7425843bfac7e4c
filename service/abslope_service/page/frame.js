// What surrounds the form and the answer: the title, the synthetic mark, the views, the language and the key.

import { hasKey, useKey } from "./api.js";
import { targetLabel } from "./card.js";
import { button, byId, html } from "./dom.js";
import { percent } from "./format.js";
import { keepLanguage, switchLanguage, translateDocument, words } from "./language.js";

const VIEWS = ["patient", "model", "monitoring", "feed"];

let hasModel = false;

export const currentView = () => VIEWS.find((view) => location.hash === `#${view}`) ?? "patient";

export function startFrame({ onKey, onView, onLanguage }) {
  translate();
  byId("language").addEventListener("click", () => {
    switchLanguage();
    translate();
    onLanguage();
  });
  // Unlike hashchange, this also fires between two addresses that differ in their language.
  addEventListener("popstate", () => {
    keepLanguage();
    showView();
    onView();
    if (location.hash !== "#answer") scrollTo(0, 0);
  });
  byId("key-form").addEventListener("submit", (event) => {
    event.preventDefault();
    if (takeKey()) onKey();
  });
  // What is pinned grows with the font and with its text, and must never cover the field in focus.
  new ResizeObserver(([{ target }]) => {
    document.documentElement.style.setProperty("--pinned", `${target.offsetHeight}px`);
  }).observe(byId("pinned"));
  // A phone's keyboard can pan the page, which would carry the pinned answer out of sight.
  visualViewport.addEventListener("scroll", () => {
    byId("pinned").style.top = visualViewport.scale === 1 ? `${visualViewport.offsetTop}px` : "";
  });
}

function translate() {
  translateDocument();
  for (const option of byId("level").options) option.text = percent(option.value);
  for (const option of byId("days").options) option.text = words.days(Number(option.value));
}

export function labelFrame(card) {
  const { version, synthetic, thresholds } = card;
  hasModel = true;
  byId("title").textContent = words.title(targetLabel(card));
  document.title = [synthetic && words.synthetic, byId("title").textContent, "ABSLOPE"].filter(Boolean).join(" · ");
  byId("answer-title").textContent = thresholds.length ? words.riskTitle : words.prediction;
  byId("version").textContent = `${words.modelVersion(version)} ·`;
  byId("synthetic").hidden = byId("synthetic-tag").hidden = !synthetic;
  showView();
}

function showView() {
  const current = currentView();
  const open = hasModel && byId("key-form").hidden;
  for (const view of VIEWS) {
    byId(`${view}-view`).hidden = !open || view !== current;
    byId(`to-${view}`).setAttribute("aria-current", view === current ? "page" : "false");
  }
  byId("views").hidden = !open;
  byId("glance").hidden = byId("patient-view").hidden;
}

export function askForKey(wasRefused = hasKey()) {
  byId("key-error").textContent = wasRefused ? words.keyRefused : "";
  byId("key-form").hidden = false;
  showView();
  byId("key").focus();
}

export const otherKeyButton = () => html("p", { class: "actions" }, button(() => askForKey(false), words.otherKey));

export function closeKeyForm() {
  if (byId("key-form").hidden) return;
  byId("key-form").hidden = true;
  showView();
  byId(`to-${currentView()}`).focus();
}

function takeKey() {
  const key = byId("key").value.trim();
  // Anything else cannot travel in a header.
  const usable = /^[ -~]+$/.test(key);
  byId("key-error").textContent = usable ? "" : words.keyUnusable;
  if (usable) {
    useKey(key);
    byId("key").value = "";
  }
  return usable;
}
