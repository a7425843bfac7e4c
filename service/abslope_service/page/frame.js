// What surrounds the form and the answer: the title, the synthetic mark, the two views and the key.

import { hasKey, useKey } from "./api.js";
import { byId } from "./dom.js";

let hasModel = false;

export function startFrame(onKey) {
  addEventListener("hashchange", () => {
    showView();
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

export function labelFrame({ target, version, synthetic }) {
  hasModel = true;
  document.title = `${synthetic ? "Synthetic · " : ""}${target} prediction · ABSLOPE`;
  byId("title").textContent = `${target} prediction`;
  byId("version").textContent = `ABSLOPE model ${version} ·`;
  byId("synthetic").hidden = byId("synthetic-tag").hidden = !synthetic;
  showView();
}

function showView() {
  const current = location.hash === "#model" ? "model" : "patient";
  const open = hasModel && byId("key-form").hidden;
  for (const view of ["patient", "model"]) {
    byId(`${view}-view`).hidden = !open || view !== current;
    byId(`to-${view}`).setAttribute("aria-current", view === current ? "page" : "false");
  }
  byId("views").hidden = !open;
  byId("glance").hidden = byId("patient-view").hidden;
}

export function askForKey() {
  byId("key-error").textContent = hasKey() ? "The service did not accept that key." : "";
  byId("key-form").hidden = false;
  showView();
  byId("key").focus();
}

export function closeKeyForm() {
  if (byId("key-form").hidden) return;
  byId("key-form").hidden = true;
  showView();
  byId(location.hash === "#model" ? "to-model" : "to-patient").focus();
}

function takeKey() {
  const key = byId("key").value.trim();
  // Anything else cannot travel in a header.
  const usable = /^[ -~]+$/.test(key);
  byId("key-error").textContent = usable ? "" : "Enter the key: letters without accents, digits and signs.";
  if (usable) {
    useKey(key);
    byId("key").value = "";
  }
  return usable;
}
