// The table of markets. Only the rows in view exist, so a thousand cost no more than thirty.

import { directionOf, sorted } from "./order.js";
import { add, byId, driftText, duration, fill, moment, paint, percent, riskText, setText, tagOf } from "./text.js";

const SPARE_ROWS = 15;
const COLUMNS = ["symbol", "regime", "since", "chances", "volatility", "risk", "drift", "age"];

export class Table {
  #table = byId("table");
  #body = this.#table.tBodies[0];
  #scroller = byId("scroller");
  #key = "regime";
  #reversed = false;
  #rows = [];
  #selected = null;
  #now = 0;

  /** `choose(symbol, reveal)` is called for a click or a key. */
  constructor(choose) {
    this.#scroller.onscroll = () => this.#draw();
    new ResizeObserver(() => this.#draw()).observe(this.#scroller);
    this.#body.onclick = ({ target }) => target.closest("tr") && choose(target.closest("tr").dataset.symbol, true);
    this.#table.tHead.onclick = ({ target }) => this.#sortBy(target.closest("button")?.dataset.sort);
    this.#table.onkeydown = (event) => this.#onKey(event, choose);
    this.#markHeader();
  }

  get first() {
    return this.#rows[0]?.symbol;
  }

  show(markets, selected, now) {
    this.#rows = sorted(markets, this.#key, this.#reversed);
    this.#selected = selected;
    this.#now = now;
    this.#draw();
  }

  focus() {
    this.#table.focus({ preventScroll: true });
  }

  get #rowHeight() {
    return parseFloat(getComputedStyle(this.#table).getPropertyValue("--row"));
  }

  #sortBy(key) {
    if (!key) return;
    this.#reversed = key === this.#key && !this.#reversed;
    this.#key = key;
    this.#markHeader();
    this.#scroller.scrollTop = 0;
    this.show(this.#rows, this.#selected, this.#now);
  }

  #markHeader() {
    for (const button of this.#table.tHead.querySelectorAll("button")) {
      button.parentElement.ariaSort = button.dataset.sort === this.#key ? directionOf(this.#key, this.#reversed) : null;
    }
  }

  #onKey(event, choose) {
    const rows = this.#rows, height = this.#rowHeight, scroller = this.#scroller;
    const page = Math.floor(scroller.clientHeight / height) - 1;
    const move = {
      ArrowDown: 1, ArrowUp: -1, PageDown: page, PageUp: -page, Home: -rows.length, End: rows.length, Enter: 0,
    }[event.key];
    if (event.target !== this.#table || move === undefined || !rows.length) return;
    event.preventDefault();
    const present = rows.findIndex(({ symbol }) => symbol === this.#selected);
    const index = Math.max(0, Math.min(present + move, rows.length - 1));
    const lowest = (index + 2) * height - scroller.clientHeight;
    scroller.scrollTop = Math.min(Math.max(scroller.scrollTop, lowest), index * height);
    choose(rows[index].symbol, event.key === "Enter");
    this.#selected = rows[index].symbol;
  }

  #draw() {
    byId("markets").style.setProperty("--rows", this.#rows.length);
    const rows = this.#rows, height = this.#rowHeight, { scrollTop, clientHeight } = this.#scroller;
    const count = Math.ceil(clientHeight / height) + 2 * SPARE_ROWS;
    const first = Math.max(Math.min(Math.floor(scrollTop / height) - SPARE_ROWS, rows.length - count), 0);
    const shown = rows.slice(first, first + count);
    this.#body.style.setProperty("--above", `${first * height}px`);
    this.#body.style.setProperty("--below", `${(rows.length - first - shown.length) * height}px`);
    this.#table.ariaRowCount = rows.length + 1;
    fill(this.#body, shown, createRow, (row, market, i) => {
      row.id = `row-${first + i}`;
      row.ariaRowIndex = first + i + 2;
      row.ariaSelected = market.symbol === this.#selected;
      updateRow(row, market, this.#now);
    });
    const active = shown.findIndex(({ symbol }) => symbol === this.#selected);
    this.#table.setAttribute("aria-activedescendant", active < 0 ? "" : `row-${first + active}`);
  }
}

function createRow(body) {
  const row = add(body, "tr");
  const [, regime, , chances] = COLUMNS.map((name) => add(row, "td", name));
  add(regime, "span", "badge");
  add(regime, "span", "tag", "new");
  add(chances, "span", "bar").role = "img";
  add(chances, "span");
}

function updateRow(row, market, now) {
  const [symbol, regime, since, chances, volatility, risk, drift, age] = row.cells;
  const [badge, tag] = regime.children, [bar, figure] = chances.children;
  const { regimes, probabilities, colours } = market;
  row.dataset.symbol = symbol.title = market.symbol;
  row.classList.toggle("stale", market.stale);
  row.classList.toggle("closed", market.closed);
  symbol.classList.toggle("warned", market.warned);
  setText(symbol, market.symbol);
  paint(badge, market);
  setText(badge, market.regime);
  setText(tag, tagOf(market));
  setText(since, moment(market.since, now));
  chances.title = bar.ariaLabel = regimes.map((name, i) => `${name} ${percent(probabilities[i])}`).join(", ");
  fill(bar, probabilities, (parent) => add(parent, "i"), (part, probability, i) => {
    part.style.width = `${(probability * 100).toFixed(0)}%`;
    part.style.background = colours[i];
  });
  setText(figure, percent(probabilities[market.rank], { digits: 0 }));
  setText(drift, drift.title = driftText(market));
  setText(risk, riskText(market));
  setText(volatility, percent(market.volatility));
  setText(age, duration(now - market.time));
}
