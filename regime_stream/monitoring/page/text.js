// Putting values on the page. Whatever comes from a feed goes in as text, never as markup.

export const byId = (id) => document.getElementById(id);

export function add(parent, tag, className = "", text = "") {
  const element = document.createElement(tag);
  if (className) element.className = className;
  element.textContent = text;
  parent.append(element);
  return element;
}

/** Unchanged text is left alone, which spares the layout and the reader's selection. */
export function setText(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

/** Gives `parent` one child for each item. Children are reused, so focus and clicks outlast an update. */
export function fill(parent, items, create, update) {
  while (parent.children.length > items.length) parent.lastElementChild.remove();
  while (parent.children.length < items.length) create(parent);
  items.forEach((item, i) => update(parent.children[i], item, i));
}

/** Marks an element with a regime. The calmest is drawn quietly, so that the others stand out. */
export function paint(element, { colour, rank }) {
  if (element.dataset.paint === colour + rank) return;
  element.dataset.paint = colour + rank;
  const [red, green, blue] = colour.match(/\w\w/g).map((pair) => parseInt(pair, 16));
  element.style.setProperty("--regime", colour);
  element.style.setProperty("--on-regime", 0.3 * red + 0.59 * green + 0.11 * blue > 125 ? "#15181d" : "#fff");
  element.classList.toggle("calmest", rank === 0);
}

export const tagOf = ({ stale, closed, fresh }) => (stale ? "stale" : closed ? "closed" : fresh ? "new" : "");

export function percent(value, { digits = 1, signed = false } = {}) {
  if (value === null) return "–";
  const size = Math.abs(value * 100);
  const text = size >= 1e6 ? size.toExponential(0) : size.toFixed(size >= 99.95 ? 0 : digits);
  return `${Number(text) === 0 ? "" : value < 0 ? "−" : signed ? "+" : ""}${text}%`;
}

/** A drift never stands without its doubt: two standard errors, or a question mark if the model records none. */
export function driftText({ drift, driftError }) {
  const digits = Math.max(Math.abs(drift), 2 * driftError) < 0.02 ? 1 : 0;
  return `${percent(drift, { digits, signed: true })} ±${driftError === null ? "?" : percent(2 * driftError, { digits })}`;
}

export const riskText = ({ risk }) => percent(risk, { digits: risk >= 0.09995 ? 1 : risk >= 0.001 ? 2 : 3 });

const UNITS = [["y", 365.25 * 86400], ["d", 86400], ["h", 3600], ["min", 60]];

export function duration(seconds) {
  const [unit, length] = UNITS.find(([, size]) => seconds >= 2 * size || seconds === size) ?? ["s", 1];
  return `${Math.round(Math.max(seconds, 0) / length)} ${unit}`;
}

/** The time of day for today, the weekday and time for the days just past, and otherwise the date too. */
export function moment(seconds, now) {
  if (seconds === null) return "–";
  const text = RegimeChart.formatTime(Math.floor(seconds) * 1000);
  if (text.length === 10) return text;
  const daysAgo = Math.floor(now / 86400) - Math.floor(seconds / 86400);
  if (daysAgo === 0) return text.slice(11);
  if (daysAgo < 0 || daysAgo > 6) return text.slice(0, 16);
  return `${new Date(seconds * 1000).toUTCString().slice(0, 3)} ${text.slice(11, 16)}`;
}
