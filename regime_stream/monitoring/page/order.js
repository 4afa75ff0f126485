// The orders that markets can be listed in. Each starts with what a reader most wants on top.

const byName = new Intl.Collator("en", { numeric: true }).compare;
const latestFirst = (a, b) => (b.since ?? 0) - (a.since ?? 0);

const ORDERS = {
  symbol: { direction: "ascending", compare: (a, b) => byName(a.symbol, b.symbol) },
  regime: { direction: "descending", compare: (a, b) => b.severity - a.severity || latestFirst(a, b) },
  since: { direction: "descending", compare: latestFirst },
  chances: { direction: "descending", compare: (a, b) => b.probabilities.at(-1) - a.probabilities.at(-1) },
  drift: { direction: "descending", compare: (a, b) => b.drift - a.drift },
  volatility: { direction: "descending", compare: (a, b) => b.volatility - a.volatility },
  risk: { direction: "descending", compare: (a, b) => b.risk - a.risk },
  age: { direction: "descending", compare: (a, b) => a.time - b.time },
};

export function sorted(markets, key, reversed = false) {
  const { compare } = ORDERS[key], sign = reversed ? -1 : 1;
  return [...markets].sort((a, b) => sign * compare(a, b) || byName(a.symbol, b.symbol));
}

export function directionOf(key, reversed) {
  return (ORDERS[key].direction === "ascending") !== reversed ? "ascending" : "descending";
}
