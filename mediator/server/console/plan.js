// A plan as a picture: where each scan's data comes from, and the tree of operators above the scans.

import { badge, make } from "./dom.js";

const everything = (nodes) => nodes.flatMap((node) => [node, ...everything(node.children)]);
const isSupplier = ({ role }) => role === "view" || role === "source";

function drawSupplier({ role, name, text, children }) {
  const details = [text, ...children.filter((child) => child.role === "statement").map((child) => child.text)];
  return make(`div.box.${role}_only`, make("b", `${role} ${name}`), details.map((detail) => make("code", detail)));
}

/** `read` is a scan or an offer with its suppliers, or a view that holds a whole result. */
function drawFlow(read) {
  const suppliers = [read, ...read.children].filter(isSupplier);
  const remarks = read.children.filter(({ role }) => role === "remark").map(({ text }) => make("div.faint", text));
  const label = isSupplier(read) ? `view ${read.name}` : read.text;
  const scan = make(`div.box.${read.mode}`, make("code", label), badge(read.mode), remarks);
  return make("div.flow", make("div", suppliers.map(drawSupplier)), make("div.arrow", "→"), scan);
}

function drawOperator({ text, mode, figures, children }) {
  const box = make(mode ? `div.box.${mode}` : "div.box", make("code", text), Boolean(figures) && make("span.faint", ` ${figures}`));
  return make("li", box, make("ul", children.map(drawOperator)));
}

/** Only an explanation has `text`. */
export function picture({ plan, text, summary }) {
  const inSections = everything(plan).filter(({ role }) => role === "section").flatMap(({ children }) => children);
  const operators = inSections.filter(({ role }) => role === "operator");
  const data = everything(plan).filter(({ role, text }) => role === "section" && text === "data").flatMap(({ children }) => children);
  const flows = data.map((node) => (node.mode ? drawFlow(node) : make("p.faint", node.text)));
  const views = summary.views.length > 0 && ` with view ${summary.views.join(", ")}`;
  return make(
    "div",
    make("div.card", make("h2", "Where the data comes from"), make("p", badge(summary.mode), views), flows),
    make("div.card", make("h2", "Operators"), make("ul.tree", operators.map(drawOperator))),
    Boolean(text) && make("details.card", make("summary", "As text"), make("pre", text)),
  );
}
