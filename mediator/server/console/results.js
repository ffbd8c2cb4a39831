// An answer as XML or as a table. Items are taken apart as text, and never given to the browser's parsers.

import { Digits } from "./api.js";
import { make, table } from "./dom.js";

/** A longer item is cut, since the page would stall. */
const SHOWN_CHARACTERS = 100_000;
const DEEPEST = 200;
const MOST_COLUMNS = 50;
const TOKEN = /<!--.*?-->|<\?.*?\?>|<(?:[^"<>]|"[^"]*")+>|[^<]+/gsy;
const ENTITIES = { lt: "<", gt: ">", amp: "&", quot: '"' };

/** A tree of `{tag, children, end}` and strings of XML. Null for text that is no element. */
function parse(item) {
  if (!item.startsWith("<") || item.length > SHOWN_CHARACTERS) return null;
  const [open, tokens] = [[{ children: [] }], item.match(TOKEN) ?? []];
  for (const token of tokens) {
    if (token.startsWith("</")) {
      open.pop().end = token;
    } else if (/^<[^!?]/.test(token)) {
      const element = { tag: token, children: [], end: "" };
      open.at(-1).children.push(element);
      if (!token.endsWith("/>")) open.push(element);
    } else {
      open.at(-1).children.push(token);
    }
    if (open.length === 0 || open.length > DEEPEST) return null;
  }
  const [{ children }] = open;
  return open.length === 1 && children.length === 1 && children[0].tag && tokens.join("") === item ? children[0] : null;
}

const cut = (item) => (item.length > SHOWN_CHARACTERS ? `${item.slice(0, SHOWN_CHARACTERS)}… (cut)` : item);
const isBlank = (child) => !child.tag && child.trim() === "";
const isText = (child) => !child.tag && !child.startsWith("<");

function painted(tag) {
  return tag.split(/("[^"]*")/).map((part, at) => make(at % 2 ? "span.attribute" : "span.tag", part));
}

/** An element with text in it stays as it is, and so has no `indent`. */
function write(node, indent, out) {
  if (!node.tag) return out.append(node);
  const isKept = indent === null || node.children.every(isBlank) || node.children.some((child) => isText(child) && !isBlank(child));
  out.append(...painted(node.tag));
  for (const child of node.children.filter((child) => isKept || !isBlank(child))) {
    if (!isKept) out.append(`\n${indent}  `);
    write(child, isKept ? null : `${indent}  `, out);
  }
  out.append(isKept ? "" : `\n${indent}`, ...painted(node.end));
}

const cellText = (value) => (Array.isArray(value) ? JSON.stringify(value) : String(value ?? ""));

function rowAsXml(columns, row) {
  const escaped = (value) => cellText(value).replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
  const nameOf = (at) => columns[at].replace(/[^\p{L}\p{N}_.-]/gu, "_");
  return `<row>${row.map((value, at) => (value === null ? "" : `<${nameOf(at)}>${escaped(value)}</${nameOf(at)}>`)).join("")}</row>`;
}

export function asXml({ items, columns, rows }) {
  const out = make("pre.card");
  for (const item of items ?? rows.map((row) => rowAsXml(columns, row))) {
    write(parse(item) ?? cut(item), "", out);
    out.append("\n");
  }
  return out;
}

function unescaped(xml) {
  const character = (name) => ENTITIES[name] ?? String.fromCodePoint(Number(name.replace("#", "0")));
  return xml.replace(/&(lt|gt|amp|quot|#x[0-9A-Fa-f]{1,5}|#\d{1,6});/g, (_, name) => character(name));
}

const nameOf = (element) => element.tag.slice(1).split(/[\s/>]/)[0];
const textOf = (node) => (node.tag ? node.children.map(textOf).join("") : isText(node) ? unescaped(node) : "");

/** An element's attributes and children, as names and values. */
function fieldsOf(item) {
  const element = parse(item);
  if (!element) return [["item", cut(item)]];
  const attributes = [...element.tag.matchAll(/\s([^\s=]+)="([^"]*)"/g)].filter(([, name]) => !name.startsWith("xmlns"));
  const children = element.children.filter((child) => child.tag).map((child) => [nameOf(child), textOf(child)]);
  const hasText = element.children.some((child) => isText(child) && !isBlank(child)) || attributes.length + children.length === 0;
  return [...attributes.map(([, name, value]) => [`@${name}`, unescaped(value)]), ...(hasText ? [[nameOf(element), textOf(element)]] : children)];
}

export function asTable({ items, columns, rows }) {
  if (items) {
    const records = items.map(fieldsOf);
    columns = [...new Set(records.flat().map(([name]) => name))].slice(0, MOST_COLUMNS);
    rows = records.map((fields) => columns.map((column) => fields.filter(([name]) => name === column).map(([, value]) => value).join(", ")));
  }
  const isNumber = (value) => value === null || typeof value === "number" || value instanceof Digits;
  const numeric = [...columns.keys()].filter((at) => rows.every((row) => isNumber(row[at])));
  return make("div.scrolls", table(columns, rows.map((row) => row.map((value) => cut(cellText(value)))), numeric));
}
