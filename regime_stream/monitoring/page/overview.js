// What is read at a glance: the counts, the tiles and the latest changes.

import { add, byId, fill, moment, paint, percent, setText, tagOf } from "./text.js";

const MOST_REGIME_COUNTS = 6;
const TILE_ROWS = 4;

export function matches(market, only) {
  return only === null || only === `regime:${market.regime}` || market[only] === true;
}

/** `markets` come most turbulent first. Each count is a button that filters the page. */
export function showCounts(markets, only) {
  const groups = new Map();
  for (const market of markets) {
    const key = `regime:${market.regime}`;
    if (!groups.has(key)) groups.set(key, { key, label: market.regime, count: 0, example: market });
    groups.get(key).count++;
  }
  const flags = [["fresh", "just changed"], ["stale", "stale"], ["closed", "closed"]]
    .map(([key, label]) => ({ key, label, count: markets.filter((market) => market[key]).length }));
  const counts = [...[...groups.values()].slice(0, MOST_REGIME_COUNTS), ...flags].filter(({ count }) => count);
  // The filter in force keeps its button, or it could not be turned off.
  if (only !== null && !counts.some(({ key }) => key === only)) {
    counts.push(flags.find(({ key }) => key === only) ?? { key: only, label: only.slice("regime:".length), count: 0 });
  }
  const create = (parent) => {
    const button = add(parent, "button");
    for (const tag of ["i", "b", "span"]) add(button, tag);
  };
  fill(byId("counts"), counts, create, (button, { key, label, count, example }) => {
    const [swatch, number, name] = button.children;
    button.dataset.only = key;
    button.ariaPressed = key === only;
    swatch.hidden = !example;
    if (example) paint(swatch, example);
    setText(number, count.toLocaleString("en-US"));
    setText(name, ` ${label}`);
  });
  const [worst] = groups.values();
  document.title = worst?.example.rank > 0 ? `${worst.count} ${worst.label} · regime-stream` : "regime-stream";
}

/** The table holds the same for the keyboard, so the tiles stay out of the tab order. */
export function showTiles(markets, selected) {
  const tiles = byId("tiles");
  tiles.hidden = !markets.length;
  const room = getComputedStyle(tiles).gridTemplateColumns.split(" ").length * TILE_ROWS;
  const shown = markets.length > room ? [...markets.slice(0, room - 1), null] : markets;
  const create = (parent) => {
    const tile = add(parent, "button");
    tile.tabIndex = -1;
    for (const className of ["name", "tag"]) add(tile, "span", className);
  };
  fill(tiles, shown, create, (tile, market) => {
    const [name, tag] = tile.children;
    tile.disabled = !market;
    tile.dataset.symbol = market?.symbol ?? "";
    tile.ariaCurrent = market?.symbol === selected;
    tile.classList.toggle("stale", Boolean(market?.stale));
    tile.classList.toggle("closed", Boolean(market?.closed));
    if (market) paint(tile, market);
    setText(name, market?.symbol ?? `+${(markets.length - room + 1).toLocaleString("en-US")} more`);
    setText(tag, market ? tagOf(market) : "");
    tile.title = market ? `${market.symbol}: ${market.regime}, volatility ${percent(market.volatility)} a year` : "";
  });
}

/** One line for each symbol, however restless. */
export function showChanges(changes, now) {
  byId("no-changes").hidden = changes.length > 0;
  const create = (parent) => {
    const button = add(add(parent, "li"), "button");
    for (const className of ["name", "faint from", "badge", "faint count", "faint when"]) add(button, "span", className);
  };
  fill(byId("changes"), changes, create, (item, change) => {
    const [name, from, to, count, when] = item.firstChild.children;
    item.firstChild.dataset.symbol = change.symbol;
    setText(name, change.symbol);
    setText(from, `${change.from} →`);
    setText(to, change.regime);
    paint(to, change);
    setText(count, change.count > 1 ? `${change.count}${change.more ? "+" : ""} changes in a day` : "");
    setText(when, moment(change.time, now));
  });
}
