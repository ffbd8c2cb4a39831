// The editor, and the answer or plan below it.

import { call } from "./api.js";
import { badge, byId, counted, failure, keepTyped, link, make, size } from "./dom.js";
import { picture } from "./plan.js";
import { asTable, asXml } from "./results.js";

const SHOWN_ITEMS = 1000;
/** The keys in the tab's storage of the drafts that are set aside, and of the query that a link last put in the editor. */
const DRAFTS = "drafts";
const LINKED = "linked";
const form = byId("ask");
const tabs = [...byId("shapes").children];

/** The last request, and its answer and plan once they are there. */
let last = {};
let running;

function summaryOf({ summary, count }, milliseconds) {
  const sent = `${counted(summary.source_items, "item")} (${size(summary.source_bytes)})`;
  const parts = [
    `${counted(count, last.request.language === "sql" ? "row" : "item")} in ${milliseconds.toFixed(0)} ms`,
    count > SHOWN_ITEMS && `the first ${SHOWN_ITEMS} are shown`,
    summary.views.length > 0 && `from view ${summary.views.join(", ")}`,
    summary.indexes.length > 0 && `by index ${summary.indexes.join(", ")}`,
    `sources sent ${summary.source_requests ? sent : "nothing"}`,
    summary.node && `ran on ${summary.node}`,
  ];
  const warnings = summary.warnings.map((warning) => make("span.warning", `Warning: ${warning}`));
  const traces = (summary.traces ?? []).map((trace) => make("span.trace", `Trace: ${trace}`));
  return [badge(summary.mode), ` ${parts.filter(Boolean).join("; ")}`, ...warnings, ...traces];
}

/** Gives nothing if it fails or is cancelled, and then shows why. */
async function send(path, request) {
  running?.abort();
  const own = (running = new AbortController());
  byId("cancel").hidden = false;
  byId("result").replaceChildren(make("p.faint", "Running…"));
  try {
    return await call("POST", path, { body: request, signal: own.signal });
  } catch (error) {
    if (running === own) byId("result").replaceChildren(own.signal.aborted ? make("p.faint", "Cancelled.") : failure(error));
  } finally {
    if (running === own) byId("cancel").hidden = true;
  }
}

async function show(shape) {
  byId("shapes").hidden = !last.answer;
  tabs.forEach((tab) => (tab.ariaPressed = String(tab.dataset.shape === shape)));
  if (shape !== "plan") {
    const { command, count } = last.answer;
    const isEmpty = command || (count === 0 && !last.answer.columns);
    byId("result").replaceChildren(isEmpty ? make("p.faint", command ?? "No items.") : (shape === "xml" ? asXml : asTable)(last.answer));
  } else if ((last.plan ??= await send("explain", last.request))) {
    byId("result").replaceChildren(picture(last.plan));
  }
}

/** The editor's `query`, `language`, `context` and `cache`. */
const inEditor = () => Object.fromEntries(new FormData(form));

function begin(more) {
  last = { request: { ...inEditor(), ...more } };
  byId("shapes").hidden = true;
  byId("summary").replaceChildren();
}

async function run() {
  begin({ limit: SHOWN_ITEMS, with_plan: true });
  const began = performance.now();
  const answer = await send("query", last.request);
  if (!answer) return;
  last.answer = answer;
  // Asking again could give another plan than the one that ran.
  if (answer.summary.plan) last.plan = { plan: answer.summary.plan, summary: answer.summary };
  if (!answer.command) byId("summary").append(...summaryOf(answer, performance.now() - began));
  show(answer.columns ? "table" : "xml");
}

function explain(analyze) {
  begin({ analyze });
  show("plan");
}

/** What the user had in the editor each time that something else took its place, newest first. */
const drafts = () => JSON.parse(sessionStorage.getItem(DRAFTS) ?? "[]");

const draftsWithout = (draft) => drafts().filter((other) => JSON.stringify(other) !== JSON.stringify(draft));

function showDrafts() {
  const row = (draft) => {
    const text = Object.assign(make("code", draft.query), { title: draft.query });
    const discard = () => saveDrafts(draftsWithout(draft));
    const restore = () => {
      putInEditor(draft);
      discard();
      form.query.focus();
    };
    return make("div.draft", make("span.faint", "Set aside"), text, link("Restore", restore), link("Discard", discard));
  };
  byId("drafts").replaceChildren(...drafts().map(row));
}

function saveDrafts(list) {
  sessionStorage.setItem(DRAFTS, JSON.stringify(list));
  showDrafts();
}

/** Sets aside what the editor held, unless that is blank or is a link's query, which the link can bring back. */
function putInEditor(fields) {
  const held = inEditor();
  const isUsersOwn = held.query.trim() !== "" && held.query !== sessionStorage.getItem(LINKED);
  if (isUsersOwn) saveDrafts([held, ...draftsWithout(held)]);
  for (const [name, value] of Object.entries(fields)) form.elements[name].value = value;
  form.dispatchEvent(new Event("input"));
}

/** Puts the query of a link in the editor, and runs it. */
export function open(query, language = "xquery") {
  putInEditor({ query, language });
  sessionStorage.setItem(LINKED, form.query.value);
  location.hash = "query";
  run();
}

export function update({ sources }) {
  const names = sources.map(({ name }) => name);
  if (names.join() !== [...byId("names").options].map(({ value }) => value).join()) {
    byId("names").replaceChildren(...names.map((name) => new Option(name)));
  }
  if (names.length > 0) form.query.placeholder = `count(collection("${names[0]}")//*)`;
}

keepTyped(form);
showDrafts();
form.addEventListener("submit", (event) => {
  event.preventDefault();
  run();
});
form.addEventListener("keydown", (event) => {
  if (event.key === "Enter" && (event.ctrlKey || event.metaKey)) form.requestSubmit();
});
byId("explain").addEventListener("click", () => explain(false));
byId("analyze").addEventListener("click", () => explain(true));
byId("cancel").addEventListener("click", () => running.abort());
tabs.forEach((tab) => tab.addEventListener("click", () => show(tab.dataset.shape)));
