/*
 * Panels stacked on one time axis, with regimes shaded, zoom and a crosshair.
 *
 *   const chart = new RegimeChart(element);
 *   chart.setData(RegimeChart.unpack(json));   // packing.py writes it, and curves.py explains the panels
 *
 * `time` is rising milliseconds since 1970 or, with timed: false, row numbers. `place`, if given, is where each
 * time stands on an axis without closures. NaN is skipped, and names are shown as text. The zoom outlasts
 * setData. chart.view is [from, to] in places, which chart.zoom(from, to) and chart.reset() change. Lines and
 * labels take the element's CSS colour.
 */

const HELP = "Drag or Ctrl+scroll to zoom. Keys: ← → read, Shift+← → move, + − zoom, 0 shows all.";
const LEAST_DRAG = 8;
const MOST_PANELS_AN_AXIS = 5;

function make(tag, className, parent, text = "") {
  const element = document.createElement(tag);
  element.className = className;
  element.textContent = text;
  parent.append(element);
  return element;
}

function decode(text, ArrayType) {
  if (!text) return undefined;
  const raw = atob(text), bytes = new Uint8Array(raw.length);
  for (let i = 0; i < raw.length; i++) bytes[i] = raw.charCodeAt(i);
  return new ArrayType(bytes.buffer);
}

function unpack(data) {
  for (const series of data.panels.flatMap((panel) => panel.series)) {
    for (const key of ["values", "spread"]) series[key] = decode(series[key], Float32Array);
  }
  for (const key of ["time", "place"]) data[key] = decode(data[key], Float64Array);
  return { ...data, regime: decode(data.regime, Int16Array) };
}

function readingOf({ values, spread, form }, index, { unit, stacked }) {
  if (form === "dots") return "";
  if (stacked) return formatValue(Math.round(values[index] * 100) / 100, unit);
  // A percentage that is all but zero would otherwise be given to many places.
  const text = formatValue(unit === "%" ? Math.round(values[index] * 1e5) / 1e5 : values[index], unit, unit ? 3 : 6);
  return spread ? `${text} ± ${formatValue(spread[index], unit, 2)}` : text;
}

class Chart {
  static formatTime = formatTime;
  static unpack = unpack;
  #data = { time: [], place: [], panels: [] };
  #zoomed = null;
  #pointed = null;
  #panels = [];
  #layout = "";
  #drawQueued = false;

  constructor(root) {
    root.classList.add("chart");
    const bar = make("div", "chart-bar", root);
    this.readout = make("span", "chart-readout", bar);
    for (const [text, label, act] of [
      ["‹", "Earlier", () => this.#pan(-0.25)],
      ["›", "Later", () => this.#pan(0.25)],
      ["−", "Zoom out", () => this.#scale(2)],
      ["+", "Zoom in", () => this.#scale(0.5)],
      ["All", "Show all", () => this.reset()],
    ]) {
      const button = Object.assign(make("button", "", bar, text), { type: "button", title: label, onclick: act });
      button.ariaLabel = label;
    }
    this.plot = make("div", "chart-plot", root);
    Object.assign(this.plot, { tabIndex: 0, role: "group", ariaLabel: `Charts. ${HELP}` });
    this.stack = make("div", "", this.plot);
    this.cursor = make("div", "chart-cursor", this.plot);
    this.selection = make("div", "chart-selection", this.plot);
    this.cursor.hidden = this.selection.hidden = true;
    make("div", "chart-help", root, HELP);
    this.#listen();
    new ResizeObserver(() => this.#queueDraw()).observe(root);
    matchMedia("(prefers-color-scheme: dark)").addEventListener("change", () => this.#queueDraw());
  }

  setData(data) {
    const old = this.#data, { time, place } = this.#data = { timed: true, ...data, place: data.place ?? data.time };
    const carried = (value) => convert(convert(value, old.place, old.time), time, place);
    if (this.#pointed !== null) this.#pointed = carried(this.#pointed);
    const layout = JSON.stringify(data.panels.map((p) => [p.title, p.note, p.height, p.series.map((s) => [s.name, s.colour])]));
    if (layout !== this.#layout) this.#build();
    this.#layout = layout;
    if (this.#zoomed) this.zoom(...this.#zoomed.map(carried));
    this.#draw();
  }

  get view() {
    return this.#zoomed ?? this.#extent;
  }

  zoom(from, to) {
    const [first, last] = this.#extent;
    const span = Math.max(to - from, 4), start = Math.max(first, Math.min(from, last - span));
    this.#zoomed = span < last - first ? [start, start + span] : null;
    this.#queueDraw();
  }

  reset() {
    this.#zoomed = null;
    this.#queueDraw();
  }

  /** With a little room after the last point, in which its regime shows. */
  get #extent() {
    const { place } = this.#data, first = place[0] ?? 0, last = place.at(-1) ?? 0;
    const span = last - first || (this.#data.timed ? MINUTE : 10);
    return [last - span, last + span * 0.015];
  }

  get #width() {
    return this.plot.clientWidth - GUTTER;
  }

  #build() {
    this.stack.replaceChildren();
    this.#panels = this.#data.panels.map((panel, i, { length }) => {
      const legend = make("div", "chart-legend", this.stack);
      make("strong", "", legend, panel.title);
      const values = panel.series.map((series) => {
        const entry = make("span", "", legend);
        if (series.name) {
          make("i", "", entry).style.color = series.colour ?? "";
          entry.append(`${series.name} `);
        }
        return make("b", "", entry);
      });
      if (panel.note) make("em", "", legend, panel.note);
      const canvas = make("canvas", "", this.stack);
      Object.assign(canvas, { role: "img", ariaLabel: `Chart of ${panel.title}` });
      canvas.style.height = `${panel.height ?? 140}px`;
      const dated = i === length - 1 || (i === 0 && length > MOST_PANELS_AN_AXIS);
      return { canvas, values, axis: dated && make("canvas", "chart-axis", this.stack) };
    });
  }

  #queueDraw() {
    if (this.#drawQueued) return;
    this.#drawQueued = true;
    requestAnimationFrame(() => {
      this.#drawQueued = false;
      this.#draw();
    });
  }

  #draw() {
    const data = this.#data, [from, to] = this.view, width = this.#width;
    if (width <= 0) return;
    const columns = columnsOf(data.place, from, to, width), pixel = (place) => (place - from) / (to - from) * width;
    // A mean stands at its last row, so that it is not drawn before all that it holds was known.
    const wide = columnsOf(data.place, from, to, width / PIXELS_A_MEAN)
      .map((column) => ({ ...column, x: pixel(data.place[column.end - 1]) }));
    const ticks = data.time.length ? axisTicks(data, from, to, Math.max(width / 62, 2)) : [];
    const places = ticks.map(([place]) => pixel(place));
    data.panels.forEach((panel, i) => drawPanel(this.#panels[i].canvas, panel, data, columns, wide, places));
    for (const { axis } of this.#panels) if (axis) drawTimeAxis(axis, ticks.map(([, label]) => label), places);
    this.#read();
  }

  /** The point under the crosshair, or else the last one in view. */
  get #index() {
    const { place } = this.#data, wanted = this.#pointed ?? this.view[1];
    const after = Math.min(firstAtLeast(place, wanted), place.length - 1);
    const beforeIsNearer = this.#pointed === null ? place[after] > wanted : wanted - place[after - 1] < place[after] - wanted;
    return after > 0 && beforeIsNearer ? after - 1 : after;
  }

  #read() {
    const { time, place, timed, regime, regimes, panels } = this.#data, index = this.#index, [from, to] = this.view;
    const name = regime && regimes[regime[index]]?.name;
    const zone = timed && time[index] % DAY ? " UTC" : "";
    this.readout.textContent = index < 0 ? "" : formatTime(time[index], timed) + zone + (name ? ` · ${name}` : "");
    panels.forEach((panel, p) => panel.series.forEach((series, s) => {
      this.#panels[p].values[s].textContent = readingOf(series, index, panel);
    }));
    this.cursor.hidden = this.#pointed === null || !(place[index] >= from && place[index] <= to);
    this.cursor.style.left = `${(place[index] - from) / (to - from) * this.#width}px`;
  }

  #point(place) {
    this.#pointed = place;
    this.#read();
  }

  #scale(factor, centre = this.#pointed ?? (this.view[0] + this.view[1]) / 2) {
    const [from, to] = this.view;
    this.zoom(centre - (centre - from) * factor, centre + (to - centre) * factor);
  }

  #pan(share) {
    const [from, to] = this.view, shift = (to - from) * share;
    this.#pointed = null;
    this.zoom(from + shift, to + shift);
  }

  /** To the next point, or by a pixel where points are closer than that. */
  #step(direction) {
    const { place } = this.#data, [from, to] = this.view, index = this.#index;
    const byPixel = place[index] + direction * (to - from) / this.#width, next = place[index + direction] ?? place[index];
    this.#point(direction > 0 ? Math.min(Math.max(next, byPixel), to) : Math.max(Math.min(next, byPixel), from));
  }

  #listen() {
    const { plot, selection } = this;
    const pixelOf = (event) => Math.max(0, Math.min(event.clientX - plot.getBoundingClientRect().left, this.#width));
    const placeAt = (x) => this.view[0] + x / this.#width * (this.view[1] - this.view[0]);
    let dragStart = null;
    const endDrag = () => {
      dragStart = null;
      selection.hidden = true;
    };
    plot.onpointerdown = (event) => {
      if (event.button) return;
      dragStart = pixelOf(event);
      plot.setPointerCapture(event.pointerId);
      this.#point(placeAt(dragStart));
    };
    plot.onpointermove = (event) => {
      const x = pixelOf(event);
      this.#point(placeAt(x));
      if (dragStart === null) return;
      selection.hidden = Math.abs(x - dragStart) < LEAST_DRAG;
      Object.assign(selection.style, { left: `${Math.min(x, dragStart)}px`, width: `${Math.abs(x - dragStart)}px` });
    };
    plot.onpointerup = (event) => {
      const ends = [dragStart, pixelOf(event)].sort((a, b) => a - b);
      if (dragStart !== null && ends[1] - ends[0] >= LEAST_DRAG) this.zoom(...ends.map(placeAt));
      endDrag();
    };
    plot.onpointercancel = endDrag;
    plot.onpointerleave = (event) => {
      if (event.pointerType === "mouse") this.#point(null);
    };
    plot.onblur = () => this.#point(null);
    plot.ondblclick = () => this.reset();
    plot.addEventListener("wheel", (event) => {
      // A plain scroll belongs to the page.
      if (event.ctrlKey || event.metaKey) this.#scale(Math.exp(Math.max(-60, Math.min(event.deltaY, 60)) / 150));
      else if (this.#zoomed && Math.abs(event.deltaX) > Math.abs(event.deltaY)) this.#pan(event.deltaX / this.#width);
      else return;
      event.preventDefault();
    }, { passive: false });
    plot.onkeydown = (event) => {
      if (event.ctrlKey || event.metaKey || event.altKey) return;
      const direction = { ArrowLeft: -1, ArrowRight: 1 }[event.key], factor = { "+": 0.5, "=": 0.5, "-": 2 }[event.key];
      if (direction && event.shiftKey) this.#pan(direction / 4);
      else if (direction) this.#step(direction);
      else if (factor) this.#scale(factor);
      else if (event.key === "0") this.reset();
      else return;
      event.preventDefault();
    };
  }
}
