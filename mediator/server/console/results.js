// An answer as XML or as a table. Items are taken apart as text, and never given to the browser's parsers.

import { Digits } from "./api.js";
import { counted, make, table } from "./dom.js";

/** A longer item is cut, since the page would stall. */
const SHOWN_CHARACTERS = 100_000;
const DEEPEST = 200;
/** Further columns share one last column, since items with unlike names would make millions of empty cells. */
const MOST_COLUMNS = 100;
const TOKEN = /<!--.*?-->|<\?.*?\?>|<(?:[^"<>]|"[^"]*")+>|[^<]+/gsy;
const START_TAG = /^<[^\s"'=/>]+(?:\s+[^\s"'=]+="[^"]*")*\s*\/?>$/;
const ENTITIES = { lt: "<", gt: ">", amp: "&", quot: '"' };

const nameOf = (element) => element.tag.slice(1).split(/[\s/>]/)[0];

/** A tree of `{tag, children, end}` and strings of XML. Null for text that is no element. */
function parse(item) {
  if (!item.startsWith("<") || item.length > SHOWN_CHARACTERS) return null;
  const [open, tokens] = [[{ children: [] }], item.match(TOKEN) ?? []];
  for (const token of tokens) {
    if (token.startsWith("</")) {
      const element = open.pop();
      if (!element.tag || token !== `</${nameOf(element)}>`) return null;
      element.end = token;
    } else if (/^<[^!?]/.test(token)) {
      // A string may only look like XML, and the table would miss attributes that are written in another way.
      if (!START_TAG.test(token)) return null;
      const element = { tag: token, children: [], end: "" };
      open.at(-1).children.push(element);
      if (!token.endsWith("/>")) open.push(element);
    } else {
      open.at(-1).children.push(token);
    }
    if (open.length > DEEPEST) return null;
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
  const tagOf = (at) => columns[at].replace(/[^\p{L}\p{N}_.-]/gu, "_");
  return `<row>${row.map((value, at) => (value === null ? "" : `<${tagOf(at)}>${escaped(value)}</${tagOf(at)}>`)).join("")}</row>`;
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

const isDeclaration = ({ name }) => name === "xmlns" || name.startsWith("xmlns:");

/** Includes the declarations of namespaces. */
const attributesOf = (element) => [...element.tag.matchAll(/\s([^\s=]+)="([^"]*)"/g)].map(([, name, xml]) => ({ name, value: unescaped(xml) }));

/** `scope` has the attributes of the element that bears the name, and then those of its parent. */
function namespaceOf(name, scope) {
  const declaration = name.includes(":") ? `xmlns:${name.split(":")[0]}` : "xmlns";
  return scope.find((attribute) => attribute.name === declaration)?.value ?? "";
}

function markup(nodes, indent) {
  const out = make("code");
  nodes.forEach((node) => write(node, indent, out));
  return out;
}

const hasOnlyText = (element) => element.children.length > 0 && element.children.every(isText);
const textOf = (element) => unescaped(element.children.join(""));

/** A child of an item is shown as its text if that is all it has, and otherwise as XML. */
function fieldOfChild(child, parentAttributes) {
  if (!child.tag) return { name: child.startsWith("<?") ? "processing-instruction()" : "comment()", value: markup([child], "") };
  const name = nameOf(child);
  const attributes = attributesOf(child);
  const isPlain = hasOnlyText(child) && attributes.every(isDeclaration);
  return { name, namespace: namespaceOf(name, [...attributes, ...parentAttributes]), value: isPlain ? textOf(child) : markup([child], "") };
}

/**
 * An element's attributes and content, each as the `name` and `namespace` of a column and a `value` to show in it.
 *
 *     <order id="7"><by>Ann</by><line><qty>2</qty></line></order>     @id: 7    by: Ann    line: <line><qty>2</qty></line>
 *     <p>One <b>bold</b> word</p>                                     p: One <b>bold</b> word
 */
function fieldsOf(element) {
  const attributes = attributesOf(element);
  const fields = attributes
    .filter((attribute) => !isDeclaration(attribute))
    .map(({ name, value }) => ({ name: `@${name}`, namespace: name.includes(":") ? namespaceOf(name, attributes) : "", value }));
  const ownColumn = { name: nameOf(element), namespace: namespaceOf(nameOf(element), attributes) };
  const content = element.children.filter((child) => !isBlank(child));
  const isCharacterData = (child) => !child.tag && !/^<(!--|\?)/.test(child);
  if (content.length === 0) return fields.length > 0 ? fields : [{ ...ownColumn, value: markup([element], "") }];
  if (hasOnlyText(element)) return [...fields, { ...ownColumn, value: textOf(element) }];
  // Mixed content makes sense only in its order, so it stays in one cell.
  if (content.some(isCharacterData)) return [...fields, { ...ownColumn, value: markup(element.children, null) }];
  return [...fields, ...content.map((child) => fieldOfChild(child, attributes))];
}

/** The fields of each item. They begin with the element's name if the items differ in that. */
function recordsOf(items) {
  const elements = items.map(parse);
  const namesDiffer = new Set(elements.map((element) => element && nameOf(element))).size > 1;
  return elements.map((element, at) => {
    if (!element) return [{ name: "item", value: cut(items[at]) }];
    return namesDiffer ? [{ name: "name()", value: nameOf(element) }, ...fieldsOf(element)] : fieldsOf(element);
  });
}

/** Gives a function from a field to its column's heading, which has the namespace only if the name is used in several. */
function headingsFor(fields) {
  const namespaces = new Map();
  for (const { name, namespace = "" } of fields) namespaces.set(name, (namespaces.get(name) ?? new Set()).add(namespace));
  return ({ name, namespace }) => (namespace && namespaces.get(name).size > 1 ? `${name} (${namespace})` : name);
}

function tableOfItems(items) {
  const records = recordsOf(items);
  const headingOf = headingsFor(records.flat());
  const headings = [...new Set(records.flat().map(headingOf))];
  const head = headings.slice(0, MOST_COLUMNS);
  const places = new Map(head.map((heading, at) => [heading, at]));
  const surplus = headings.length - head.length;
  if (surplus > 0) head.push(counted(surplus, "more column"));
  const rows = records.map((fields) => {
    const cells = head.map(() => []);
    for (const field of fields) {
      const heading = headingOf(field);
      // Blank text goes in quotes, because a blank cell means that the item has no such field.
      const isBlankText = typeof field.value === "string" && field.value.trim() === "";
      const value = isBlankText ? make("span.faint", `"${field.value}"`) : field.value;
      if (places.has(heading)) cells[places.get(heading)].push(make("div.value", value));
      else cells.at(-1).push(make("div.value", make("span.faint", `${heading}: `), value));
    }
    return cells;
  });
  const note = `These items have ${counted(headings.length, "column")}. Those after the first ${MOST_COLUMNS} are listed together in the last.`;
  return make("div", surplus > 0 && make("p.faint", note), make("div.scrolls", table(head, rows)));
}

function tableOfRows(columns, rows) {
  const isNumber = (value) => value === null || typeof value === "number" || value instanceof Digits;
  const numeric = [...columns.keys()].filter((at) => rows.every((row) => isNumber(row[at])));
  return make("div.scrolls", table(columns, rows.map((row) => row.map((value) => cut(cellText(value)))), numeric));
}

export const asTable = ({ items, columns, rows }) => (items ? tableOfItems(items) : tableOfRows(columns, rows));
