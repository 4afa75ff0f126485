// Ties the page together: what the reader has chosen, and one redraw for any number of updates.

import { Detail } from "./detail.js";
import { Live } from "./live.js";
import { sorted } from "./order.js";
import { matches, showChanges, showCounts, showTiles } from "./overview.js";
import { Table } from "./table.js";
import { byId, duration, setText } from "./text.js";

const STATUS_WORDS = { connecting: "Connecting", live: "Live", cut: "Cut off", refused: "Cut off" };
const WAITING = "Waiting for the first message, which comes once a symbol has a model and a return.";
const MOST_PROBLEMS = 3;

const search = byId("search");
const live = new Live(queueDraw);
const table = new Table(choose);
const detail = new Detail();
let selected = linkedSymbol();
let only = null;
let drawQueued = false;

function linkedSymbol() {
  return new URLSearchParams(location.hash.slice(1)).get("symbol");
}

function choose(symbol, reveal) {
  selected = symbol;
  history.replaceState(null, "", `#${new URLSearchParams({ symbol })}`);
  draw();
  if (reveal) byId("detail").scrollIntoView({ block: "nearest" });
}

function queueDraw() {
  if (drawQueued) return;
  drawQueued = true;
  // A hidden tab gets no animation frames, and its title should still keep count.
  (document.hidden ? setTimeout : requestAnimationFrame)(() => {
    drawQueued = false;
    draw();
  });
}

function draw() {
  const { now } = live, wanted = search.value.trim().toLowerCase();
  const found = ({ symbol }) => symbol.toLowerCase().includes(wanted);
  for (const market of live.markets.values()) market.fresh = now < market.newsUntil;
  const all = sorted(live.markets.values(), "regime");
  const shown = all.filter((market) => found(market) && matches(market, only));
  selected ??= all[0]?.symbol ?? null;
  const charted = live.markets.get(selected) ?? all[0];
  showConnection(now);
  showCounts(all, only);
  showTiles(shown, charted?.symbol);
  showChanges(live.changes.filter(found), now);
  table.show(shown, charted?.symbol, now);
  detail.show(charted, now);
  byId("no-rows").hidden = shown.length > 0;
  setText(byId("no-rows"), all.length ? "No symbol matches." : WAITING);
  setText(byId("no-changes"), wanted ? "None match." : "None since this server started.");
  if (document.body.classList.contains("cut")) document.title = "Cut off · regime-stream";
}

function showConnection(now) {
  const { status, problems, lastHeard } = live, cut = status === "cut" || status === "refused";
  const others = problems.length > MOST_PROBLEMS ? [`And ${problems.length - MOST_PROBLEMS} more`] : [];
  let warning = [...problems.slice(0, MOST_PROBLEMS), ...others].map((problem) => `${problem}.`).join(" ");
  if (cut) {
    const remedy = status === "refused" ? "The token has changed: reload the page." : "Trying again.";
    // In whole minutes, or a screen reader would announce it every second.
    const age = lastHeard && now - lastHeard >= 120 ? ` for ${duration(now - lastHeard)}` : "";
    warning = `Cut off from the server${age}, so these numbers are old. ${remedy}`;
  }
  document.body.classList.toggle("cut", cut);
  byId("connection").className = cut ? "cut" : problems.length ? "degraded" : status;
  setText(byId("connection"), !cut && problems.length ? "Degraded" : STATUS_WORDS[status]);
  byId("banner").hidden = !warning;
  setText(byId("banner"), warning);
}

byId("counts").onclick = ({ target }) => {
  const key = target.closest("button")?.dataset.only;
  if (key) only = key === only ? null : key;
  draw();
};
byId("tiles").onclick = byId("changes").onclick = ({ target }) => {
  const symbol = target.closest("button")?.dataset.symbol;
  if (symbol) choose(symbol, true);
};
search.oninput = draw;
search.onkeydown = (event) => {
  if ((event.key !== "Enter" && event.key !== "ArrowDown") || table.first === undefined) return;
  event.preventDefault();
  choose(table.first, event.key === "Enter");
  table.focus();
};
document.onkeydown = (event) => {
  if (event.key === "/" && event.target !== search) {
    event.preventDefault();
    search.focus();
    search.select();
  } else if (event.key === "Escape") {
    search.value = "";
    only = null;
    draw();
  }
};
window.onhashchange = () => {
  selected = linkedSymbol();
  draw();
};
window.onresize = queueDraw;
setInterval(queueDraw, 1000);
