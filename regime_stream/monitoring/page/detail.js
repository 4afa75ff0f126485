// One symbol's charts. Its history is fetched again when it has news, at most once a second.

import { byId, moment, paint, percent, setText } from "./text.js";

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
      this.#drawn = null;
      this.#lastFetch = 0;
    }
    this.#wanted = market;
    if (!market) return;
    setText(byId("detail-symbol"), market.symbol);
    setText(byId("detail-regime"), market.regime);
    paint(byId("detail-regime"), market);
    const since = `since ${moment(market.since, now)} · volatility ${percent(market.volatility)}`;
    setText(byId("detail-note"), market.stale ? `stale · ${since}` : since);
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
      this.#chart.setData(chartData(history, market));
      byId("chart").classList.remove("loading");
    }
  }
}

function chartData(history, { colours }) {
  const regimes = history.regimes.map((name, rank) => ({ name, colour: colours[rank] ?? "#888" }));
  let total = -history.log_return[0];
  const path = history.price.includes(null)
    ? { title: "Return", format: "percent", series: [{ values: history.log_return.map((z) => Math.expm1(total += z)) }] }
    : { title: "Price", series: [{ values: history.price }] };
  return {
    time: history.time.map((seconds) => Math.round(seconds * 1000)),
    regimes,
    regime: history.rank,
    panels: [
      { ...path, height: 150, shade: true },
      {
        title: "Probability", height: 72, format: "percent", stacked: true, range: [0, 1],
        series: regimes.map((regime, rank) => ({ ...regime, values: history.probabilities[rank] })),
      },
      { title: "Drift a year", height: 72, format: "percent", zero: true, series: [{ values: history.drift, fill: true }] },
    ],
  };
}
