// Each source as a tree of its paths or tables.

import { call } from "./api.js";
import { byId, counted, failure, link, make, size } from "./dom.js";
import { open } from "./query.js";

const SHOWN_FILES = 200;
const SAMPLE = 100;

const literal = (text) => `"${text.replaceAll("&", "&amp;").replaceAll('"', '""')}"`;
const identifier = (name) => `"${name.replaceAll('"', '""')}"`;
const faint = (...parts) => make("span.faint", ` ${parts.filter(Boolean).join(" · ")} `);

function branch(head, children, isOpen = false) {
  if (children.length === 0) return make("div.leaf", head);
  return Object.assign(make("details", make("summary", head), make("div.paths", children)), { open: isOpen });
}

/** Takes the paths of this depth, with those below them, off the front of `waiting`. */
function pathsAt(depth, waiting, above) {
  const branches = [];
  while (waiting[0]?.depth === depth) {
    const path = waiting.shift();
    const sign = path.is_attribute ? "@" : "";
    const query = `${above}/${sign}${path.namespace && `Q{${path.namespace.replaceAll("&", "&amp;")}}`}${path.local_name}`;
    const samples = path.samples.map((sample) => JSON.stringify(sample)).join(", ");
    const head = [
      make("code", `${sign}${path.prefix && `${path.prefix}:`}${path.local_name}`),
      faint(`${path.count.toLocaleString("en")}×`, samples && path.sql_type, samples, path.namespace),
      link("query", () => open(`(${query})[position() <= ${SAMPLE}]`)),
    ];
    branches.push(branch(head, pathsAt(depth + 1, waiting, query), depth < 3));
  }
  return branches;
}

function tableOf(source, { name, element, columns, key, error }) {
  const column = (it) => make("div.leaf", make("code", it.name), faint(it.type, key.includes(it.name) && "key"));
  const head = [
    make("code", name),
    faint(error ?? counted(columns.length, "column")),
    link("XML", () => open(`(doc(${literal(`${source}/${name}`)})/${element}/row)[position() <= ${SAMPLE}]`)),
    " ",
    link("SQL", () => open(`SELECT * FROM ${identifier(source)}.${identifier(name)} LIMIT ${SAMPLE}`, "sql")),
  ];
  return branch(head, columns.map(column));
}

function contents(source, { has_tables, documents, paths, has_more_paths, warnings }) {
  if (has_tables) return documents.length ? documents.map((table) => tableOf(source, table)) : [make("p.faint", "No tables.")];
  const file = ({ name, bytes, error }) => make("div.leaf", make("code", name), faint(size(bytes)), error && make("span.error", error));
  const shown = documents.filter((document, at) => at < SHOWN_FILES || document.error);
  const more = shown.length < documents.length ? [make("div.leaf.faint", `and ${documents.length - shown.length} more`)] : [];
  return [
    ...warnings.map((warning) => make("p.warning", `Warning: ${warning}`)),
    branch(counted(documents.length, "file"), [...shown.map(file), ...more], documents.some(({ error }) => error)),
    ...pathsAt(1, [...paths], `collection(${literal(source)})`),
    has_more_paths && make("p.faint", "There are more paths than can be listed."),
  ];
}

/** A source is read each time that it is opened. */
function card({ name, url }) {
  const body = make("div");
  const details = make("details.card", make("summary", make("b", name), faint(url)), body);
  details.addEventListener("toggle", async () => {
    if (!details.open) return;
    body.replaceChildren(make("p.faint", "Reading…"));
    const described = call("GET", `sources/${encodeURIComponent(name)}`).then((it) => contents(name, it));
    body.replaceChildren(make("div.paths", await described.catch(failure)));
  });
  return details;
}

let listed;

export function update({ sources }) {
  const now = JSON.stringify(sources.map(({ name, url }) => [name, url]));
  if (now === listed) return;
  listed = now;
  const none = make("p.faint", "There is no source here. Add one with xweir source add NAME URL.");
  byId("page-sources").replaceChildren(...(sources.length ? sources.map(card) : [none]));
}
