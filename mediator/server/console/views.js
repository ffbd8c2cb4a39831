// The list of views, and the form for a new one.

import { call } from "./api.js";
import { byId, counted, duration, failure, keepTyped, link, make, size, table } from "./dom.js";
import { open } from "./query.js";

const HEAD = ["Name", "Kind", "Items", "Size", "Age", "Hits", "Saved", "Definition", ""];
const form = byId("new-view");

/** Says whether it succeeded. */
async function change(doing, done, method, path, body) {
  byId("view-news").replaceChildren(`${doing}…`);
  try {
    byId("view-news").replaceChildren(done(await call(method, path, { body })));
    await list();
    return true;
  } catch (error) {
    byId("view-news").replaceChildren(failure(error));
    return false;
  }
}

const stored = (view) => (view.refreshed ? `: ${counted(view.items, "item")}, ${size(view.bytes)}.` : ".");

function actions({ name, language }) {
  const path = `views/${encodeURIComponent(name)}`;
  const isForSql = language === "sql";
  const refresh = () => change(`Refreshing ${name}`, (view) => `${name} is up to date${stored(view)}`, "POST", `${path}/refresh`);
  const drop = () => confirm(`Drop the view ${name}?`) && change(`Dropping ${name}`, () => `Dropped ${name}.`, "DELETE", path);
  return make(
    "div.actions",
    link("Query", () => (isForSql ? open(`SELECT * FROM "${name}" LIMIT 100`, "sql") : open(`doc("${name}")/node()`))),
    !form.hidden && !isForSql && link("Refresh", refresh),
    !form.hidden && link("Drop", drop),
  );
}

function row(view) {
  const age = view.age_seconds === null ? "" : duration(view.age_seconds);
  const figures = [view.items.toLocaleString("en"), size(view.bytes), age, view.hits.toLocaleString("en"), size(view.saved_bytes)];
  return [
    make("b", view.name),
    view.automatic ? `${view.kind}, automatic` : view.kind,
    ...figures.map((figure) => (view.refreshed ? figure : "")),
    [make("code", view.query), view.error && make("span.error", view.error)],
    actions(view),
  ];
}

async function list() {
  const [views, shown] = [await call("GET", "views"), byId("view-list")];
  const fresh = views.length ? table(HEAD, views.map(row), [2, 3, 4, 5, 6]) : make("p.faint", "There is no view yet.");
  const names = (root) => [...root.querySelectorAll("td:first-child")].map((cell) => cell.textContent).join();
  if (views.length === 0 || names(shown) !== names(fresh)) return shown.replaceChildren(fresh);
  // Only the cells that differ, so that a click or a selection under way is not lost.
  const cells = shown.querySelectorAll("td");
  fresh.querySelectorAll("td").forEach((cell, at) => cell.isEqualNode(cells[at]) || cells[at].replaceWith(cell));
}

export function update({ administrator }) {
  form.hidden = !administrator;
  return list();
}

keepTyped(form);
form.addEventListener("submit", async (event) => {
  event.preventDefault();
  const typed = Object.fromEntries(new FormData(form));
  const body = { ...typed, virtual: Boolean(typed.virtual) };
  event.submitter.disabled = true;
  if (await change(`Filling ${typed.name}`, (view) => `Created ${view.name}${stored(view)}`, "POST", "views", body)) {
    form.reset();
    form.dispatchEvent(new Event("input"));
  }
  event.submitter.disabled = false;
});
