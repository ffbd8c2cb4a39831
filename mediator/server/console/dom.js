// Makes the page's nodes. A string is always text, and never markup.

export const MODES = { view_only: "view only", view_plus_source: "view plus source", source_only: "source only" };

export const byId = (id) => document.getElementById(id);

/** `selector` is a tag with classes, such as "td.number". Children that are null or false are left out. */
export function make(selector, ...children) {
  const [tag, ...classes] = selector.split(".");
  const node = document.createElement(tag);
  node.classList.add(...classes);
  children.flat().filter((child) => child !== null && child !== false).forEach((child) => node.append(child));
  return node;
}

export function link(label, action) {
  return Object.assign(make("button.link", label), { type: "button", onclick: action });
}

export const badge = (mode, label = MODES[mode] ?? mode) => make(`span.badge.${mode}`, label);

export const failure = (error) => make("pre.error", error.message);

/** `numeric` has the places of the columns that align right. */
export function table(head, rows, numeric = []) {
  const cells = (tag, row) => row.map((cell, at) => make(numeric.includes(at) ? `${tag}.number` : tag, cell));
  return make("table", make("thead", make("tr", cells("th", head))), make("tbody", rows.map((row) => make("tr", cells("td", row)))));
}

export const counted = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;

export function size(bytes) {
  const power = Math.min(4, Math.floor(Math.log2(Math.max(bytes, 1)) / 10));
  return `${(bytes / 1024 ** power).toFixed(power ? 1 : 0)} ${["B", "KiB", "MiB", "GiB", "TiB"][power]}`;
}

export function duration(seconds) {
  const [length, unit] = [[86400, "d"], [3600, "h"], [60, "min"]].find(([length]) => seconds >= length) ?? [1, "s"];
  return `${Math.floor(seconds / length)} ${unit}`;
}

/** Keeps what is typed into the form across reloads of this tab. */
export function keepTyped(form) {
  const fields = [...form.elements].filter((field) => field.name && field.type !== "checkbox");
  const key = (field) => `${form.id}.${field.name}`;
  fields.forEach((field) => (field.value = sessionStorage.getItem(key(field)) ?? field.value));
  form.addEventListener("input", () => fields.forEach((field) => sessionStorage.setItem(key(field), field.value)));
}
