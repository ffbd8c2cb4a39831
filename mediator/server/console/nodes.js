// The nodes, and a chart of this node's queries by mode.

import { MODES, badge, byId, duration, make, size, table } from "./dom.js";

const KINDS = [...Object.keys(MODES), "failed"];
const BARS = 60;
const SHORTEST_MS = 1000;

/** For each poll, the queries a second of each kind since the one before. */
const rates = [];
let before;

export function record({ queries }) {
  const now = { queries, time: performance.now() };
  if (!queries || (before && now.time - before.time < SHORTEST_MS)) return;
  // The counts begin again after a restart.
  const rate = (kind) => (1000 * Math.max(0, queries[kind] - before.queries[kind])) / (now.time - before.time);
  if (before) rates.push(KINDS.map(rate));
  if (rates.length > BARS) rates.shift();
  before = now;
}

function shape(tag, attributes, children = []) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  Object.entries(attributes).forEach(([name, value]) => node.setAttribute(name, value));
  node.append(...children);
  return node;
}

const sum = (numbers) => numbers.reduce((total, number) => total + number, 0);

function chart(queries) {
  const top = Math.ceil(Math.max(1, ...rates.map(sum)));
  const bar = (parts, at) =>
    parts.map((height, kind) => shape("rect", { class: KINDS[kind], x: BARS - rates.length + at, y: top - sum(parts.slice(0, kind + 1)), width: 0.85, height }));
  const frame = { viewBox: `0 0 ${BARS} ${top}`, preserveAspectRatio: "none", role: "img", "aria-label": "Queries a second, by mode" };
  const legend = KINDS.map((kind) => make("span", badge(kind), ` ${queries[kind].toLocaleString("en")}`));
  return [make("div.faint", `${top} a second`), shape("svg", frame, rates.flatMap(bar)), make("div.row", legend, make("span.faint", "since the start"))];
}

export function update(status) {
  byId("chart").replaceChildren(...(status.queries ? chart(status.queries) : [make("p.faint", "Only an administrator sees this.")]));
  const held = (name) => status.placements.filter(({ holders }) => holders.includes(name)).map(({ view }) => view).join(", ");
  const member = (node) => [node.name, node.answers ? "up" : make("span.error", "does not answer"), node.version, size(node.bytes), held(node.name)];
  const alone = [location.host, `up for ${duration(status.uptime_seconds)}`, status.version, size(status.hot_bytes), `${status.views}`];
  byId("node-list").replaceChildren(
    status.nodes.length
      ? table(["Node", "State", "Version", "On disk", "Views"], status.nodes.map(member), [3])
      : table(["Node", "State", "Version", "In memory", "Views"], [alone], [3, 4]),
    status.etcd_error ? make("p.error", status.etcd_error) : "",
  );
}
