// One symbol's figures and charts. Its history is fetched again when it has news, at most once a second.

import { add, byId, driftText, duration, fill, moment, paint, percent, riskText, setText } from "./text.js";

const REFETCH_MS = 1000;
const PATIENCE_MS = 10000;

export class Detail {
  #chart = new RegimeChart(byId("chart"));
  #wanted = null;
  #drawn = null;
  #fetching = false;
  #lastFetch = 0;

  show(market, now) {
    byId("detail").hidden = !market;
    if (market?.symbol !== this.#wanted?.symbol) {
      // One symbol's charts must never stand under another's name.
      byId("chart").classList.add("loading");
      this.#chart.reset();
      showWarnings([]);
      this.#drawn = null;
      this.#lastFetch = 0;
    }
    this.#wanted = market;
    if (!market) return;
    setText(byId("detail-symbol"), market.symbol);
    setText(byId("detail-regime"), market.regime);
    paint(byId("detail-regime"), market);
    showFacts(market, now);
    this.#refresh();
  }

  async #refresh() {
    const market = this.#wanted;
    if (!market || market === this.#drawn || this.#fetching || Date.now() - this.#lastFetch < REFETCH_MS) return;
    this.#fetching = true;
    this.#lastFetch = Date.now();
    const history = await fetch(`page/history?${new URLSearchParams({ symbol: market.symbol })}`, {
      signal: AbortSignal.timeout(PATIENCE_MS),
    }).then((reply) => (reply.ok ? reply.json() : null)).catch(() => null);
    this.#fetching = false;
    if (market.symbol !== this.#wanted?.symbol) {
      this.#refresh();
    } else if (history) {
      this.#drawn = market;
      this.#chart.setData(RegimeChart.unpack(history.chart));
      showWarnings(history.warnings);
      byId("chart").classList.remove("loading");
    }
  }
}

function showFacts(market, now) {
  const { since, time, usual, drift, driftError } = market;
  const lasted = since === null ? "–" : time > since ? duration(time - since) : "just begun";
  const doubt = driftError === null ? "likely noise" : Math.abs(drift) <= 2 * driftError ? "within noise" : "a rough estimate";
  const facts = [
    ["Has lasted", lasted, usual === null ? "" : `usually ${duration(usual)}`],
    ["Volatility", percent(market.volatility), "a year"],
    ["Value at risk", riskText(market), "99%, next return"],
    ["Drift a year", driftText(market), doubt],
  ];
  const create = (parent) => {
    const fact = add(parent, "div");
    for (const tag of ["dt", "dd", "dd"]) add(fact, tag);
  };
  fill(byId("facts"), facts, create, (fact, texts) => texts.forEach((text, i) => setText(fact.children[i], text)));
  const state = market.closed ? " · market closed" : market.stale ? ` · stale: no return for ${duration(now - time)}` : "";
  setText(byId("detail-note"), `since ${moment(since, now)}${state}`);
}

function showWarnings(warnings) {
  fill(byId("warnings"), warnings, (parent) => add(parent, "li"), setText);
}
