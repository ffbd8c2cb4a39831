// The editor, and the answer or plan below it.

import { call } from "./api.js";
import { badge, byId, counted, failure, keepTyped, make, size } from "./dom.js";
import { picture } from "./plan.js";
import { asTable, asXml } from "./results.js";

const SHOWN_ITEMS = 1000;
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
  return [badge(summary.mode), ` ${parts.filter(Boolean).join("; ")}`];
}

/** Gives nothing if it fails or is cancelled, and then shows why. */
async function send(path, request) {
  running?.abort();
  const own = (running = new AbortController());
  byId("cancel").hidden = false;
  byId("result").replaceChildren(make("p.faint", "Running…"));
  try {
    return await call("POST", path, request, own.signal);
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

function begin(more) {
  const { query, language, context, cache } = Object.fromEntries(new FormData(form));
  last = { request: { query, language, context, cache, ...more } };
  byId("shapes").hidden = true;
  byId("summary").replaceChildren();
}

async function run() {
  begin({ limit: SHOWN_ITEMS });
  const began = performance.now();
  const answer = await send("query", last.request);
  if (!answer) return;
  last.answer = answer;
  if (!answer.command) byId("summary").append(...summaryOf(answer, performance.now() - began));
  show(answer.columns ? "table" : "xml");
}

function explain(analyze) {
  begin({ analyze });
  show("plan");
}

/** Puts the query in the editor, and runs it. */
export function open(query, language = "xquery") {
  form.query.value = query;
  form.language.value = language;
  form.dispatchEvent(new Event("input"));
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
