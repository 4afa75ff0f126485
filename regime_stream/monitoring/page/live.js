// The connection to the server, and what it has told us. push.py writes the frames.

const SILENCE_MS = 12000;
const LONGEST_WAIT_MS = 5000;

export class Live {
  markets = new Map();
  changes = [];
  problems = [];
  /** "connecting", "live", "cut" or "refused" */
  status = "connecting";
  lastHeard = null;
  #clockOffset = 0;
  #wait = 250;

  constructor(onNews) {
    this.onNews = onNews;
    this.#connect();
  }

  /** Seconds since 1970 by the server's clock, so that ages are right on a device with a wrong one. */
  get now() {
    return Date.now() / 1000 + this.#clockOffset;
  }

  #connect() {
    const address = new URL("page/live", location.href);
    address.protocol = address.protocol.replace("http", "ws");
    const socket = new WebSocket(address);
    // A link that dies without closing only shows as silence.
    const lost = () => {
      clearTimeout(silence);
      socket.onmessage = socket.onclose = null;
      socket.close();
      this.#retry();
    };
    let silence = setTimeout(lost, SILENCE_MS);
    socket.onclose = lost;
    socket.onmessage = ({ data }) => {
      clearTimeout(silence);
      silence = setTimeout(lost, SILENCE_MS);
      this.#apply(JSON.parse(data));
      socket.send("next");
    };
  }

  async #retry() {
    if (this.status !== "refused") this.status = "cut";
    this.onNews();
    setTimeout(() => this.#connect(), this.#wait * (0.5 + Math.random() / 2));
    this.#wait = Math.min(this.#wait * 2, LONGEST_WAIT_MS);
    // A WebSocket never says why it failed, and a changed token needs the reader's help.
    const reply = await fetch("healthz", { signal: AbortSignal.timeout(LONGEST_WAIT_MS) }).catch(() => null);
    if (this.status !== "live") this.status = reply?.status === 401 ? "refused" : "cut";
  }

  #apply({ whole, now, problems, scales, rows, changes }) {
    if (whole) this.markets.clear();
    for (const [symbol, time, since, scale, regime, probabilities, ...rest] of rows) {
      const [drift, driftError, volatility, risk, tag, newsUntil, usual, warned] = rest;
      this.markets.set(symbol, {
        symbol, time, since, probabilities, drift, driftError, volatility, risk, newsUntil, usual, warned,
        stale: tag === "stale", closed: tag === "closed",
        ...scales[scale], ...regimeIn(scales[scale], regime),
      });
    }
    if (changes) {
      this.changes = changes.map(([symbol, time, scale, from, to, count, more]) => (
        { symbol, time, from, count, more, ...regimeIn(scales[scale], to) }
      )).sort((a, b) => b.time - a.time);
    }
    this.problems = problems;
    this.status = "live";
    this.lastHeard = now;
    this.#clockOffset = now - Date.now() / 1000;
    this.#wait = 250;
    this.onNews();
  }
}

function regimeIn({ regimes, colours }, regime) {
  const rank = regimes.indexOf(regime);
  return { regime, rank, colour: colours[rank], severity: rank / Math.max(regimes.length - 1, 1) };
}
