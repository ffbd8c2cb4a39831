// The text of `explain` as a picture: where each scan's data comes from, and the tree of operators above the scans.

import { badge, make } from "./dom.js";

/** The lines as trees, by their indentation. */
function outline(text) {
  const open = [{ indent: -1, children: [] }];
  for (const line of text.split("\n").filter((line) => line.trim())) {
    const node = { indent: line.search(/\S/), text: line.trim(), children: [] };
    while (open.at(-1).indent >= node.indent) open.pop();
    open.at(-1).children.push(node);
    open.push(node);
  }
  return open[0].children;
}

const everything = (nodes) => nodes.flatMap((node) => [node, ...everything(node.children)]);

/** What a line of the `data` section says has given data, or null. */
function supplier({ text, children }) {
  const view = text.match(/^view (\S+) (answers .*|fills .*|holds .*)/);
  const source = text.match(/^source (\S+) (is sent .*|runs .*)/);
  const [, name, detail] = view ?? source ?? [];
  return name ? { isView: Boolean(view), name, details: [detail, ...children.map((child) => child.text)] } : null;
}

function flowOf(note) {
  const suppliers = [note, ...note.children].map(supplier).filter(Boolean);
  const views = suppliers.filter(({ isView }) => isView).length;
  const mode = views === 0 ? "source_only" : views === suppliers.length ? "view_only" : "view_plus_source";
  const remarks = note.children.filter((child) => !supplier(child)).map((child) => child.text);
  return { label: supplier(note) ? `view ${supplier(note).name}` : note.text, suppliers, mode, remarks };
}

function drawFlow({ label, suppliers, mode, remarks }) {
  const box = ({ isView, name, details }) =>
    make(`div.box.${isView ? "view_only" : "source_only"}`, make("b", `${isView ? "view" : "source"} ${name}`), details.map((it) => make("code", it)));
  const scan = make(`div.box.${mode}`, make("code", label), badge(mode), remarks.map((remark) => make("div.faint", remark)));
  return make("div.flow", make("div", suppliers.map(box)), make("div.arrow", "→"), scan);
}

function drawOperator({ text, children }, flows) {
  const [, label, figures] = text.match(/^(.*?)(?: {2}\[([^[]* ms)\])?$/s);
  // A join adds its keys to a scan, and a view stands before its definition.
  const flow = flows.find((it) => it.label === label) ?? flows.find((it) => it.label.startsWith(`${label}[`) || label.startsWith(`${it.label},`));
  const box = make(flow ? `div.box.${flow.mode}` : "div.box", make("code", label), Boolean(figures) && make("span.faint", ` ${figures}`));
  return make("li", box, make("ul", children.map((child) => drawOperator(child, flows))));
}

export function picture({ text, summary }) {
  const sections = (...names) => everything(outline(text)).filter((node) => names.includes(node.text)).flatMap((node) => node.children);
  const flows = sections("data:").map(flowOf).filter(({ suppliers }) => suppliers.length > 0);
  const views = summary.views.length > 0 && ` with view ${summary.views.join(", ")}`;
  return make(
    "div",
    make("div.card", make("h2", "Where the data comes from"), make("p", badge(summary.mode), views), flows.map(drawFlow)),
    make("div.card", make("h2", "Operators"), make("ul.tree", sections("SQL plan:", "plan:").map((node) => drawOperator(node, flows)))),
    make("details.card", make("summary", "As text"), make("pre", text)),
  );
}
