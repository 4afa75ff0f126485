// Painting on canvases. Points are gathered into columns one pixel wide, so a million draw as fast as they scan.

const GUTTER = 58;
const MARGIN = 6;
const PIXELS_A_MEAN = 2;

/** The visible points as columns {x, start, end}, with the nearest point beyond each edge. */
function columnsOf(time, from, to, width) {
  const perPixel = (to - from) / width, columns = [];
  const last = Math.min(firstAtLeast(time, to) + 1, time.length);
  for (let start = Math.max(firstAtLeast(time, from) - 1, 0); start < last;) {
    const x = (time[start] - from) / perPixel;
    const end = Math.min(Math.max(firstAtLeast(time, from + (Math.floor(x) + 1) * perPixel), start + 1), last);
    columns.push({ x, start, end });
    start = end;
  }
  return columns;
}

/** Each column's first, lowest, highest, last and mean value, or null where it has none. */
function summarise(values, columns, log) {
  return columns.map(({ start, end }) => {
    let first = null, last = null, low = Infinity, high = -Infinity, sum = 0, count = 0;
    for (let i = start; i < end; i++) {
      const value = values[i];
      if (!Number.isFinite(value) || (log && value <= 0)) continue;
      first ??= value;
      last = value;
      if (value < low) low = value;
      if (value > high) high = value;
      sum += value;
      count++;
    }
    return count ? { first, low, high, last, mean: sum / count } : null;
  });
}

/** A series as it is drawn: a summary, or null, for each of its columns. A mean's low and high are its band's. */
function trace(series, panel, columns, wideColumns) {
  if (series.form !== "mean") return { series, columns, summary: summarise(series.values, columns, panel.log) };
  const spreads = series.spread ? summarise(series.spread, wideColumns) : [];
  const summary = summarise(series.values, wideColumns).map((column, i) => {
    const spread = spreads[i]?.mean ?? 0;
    return column && { mean: column.mean, last: column.mean, low: column.mean - spread, high: column.mean + spread };
  });
  return { series, columns: wideColumns, summary };
}

function valueRange(panel, summaries) {
  if (panel.stacked) return [0, 1];
  let low = panel.zero ? 0 : Infinity, high = panel.zero ? 0 : -Infinity;
  for (const column of summaries.flat()) {
    if (column) [low, high] = [Math.min(low, column.low), Math.max(high, column.high)];
  }
  if (low > high) return panel.log ? [1, 10] : [0, 1];
  const spare = high - low > Math.abs(high) * 1e-9 ? 0 : Math.abs(high) * 0.01 || 0.01;
  return [low - spare, high + spare];
}

function prepare(canvas) {
  const ratio = window.devicePixelRatio || 1, style = getComputedStyle(canvas);
  const width = canvas.clientWidth, height = canvas.clientHeight;
  canvas.width = Math.round(width * ratio);
  canvas.height = Math.round(height * ratio);
  const pen = canvas.getContext("2d");
  pen.scale(ratio, ratio);
  pen.font = `11px ${style.fontFamily}`;
  pen.lineJoin = "round";
  return { pen, width: width - GUTTER, height, ink: style.color };
}

function drawPanel(canvas, panel, data, columns, wideColumns, tickPlaces) {
  const { pen, width, height, ink } = prepare(canvas);
  const traces = panel.series.map((series) => trace(series, panel, columns, wideColumns));
  const summaries = traces.map(({ summary }) => summary);
  const [low, high] = valueRange(panel, summaries);
  const warp = panel.log ? Math.log : (value) => value;
  const y = (value) => height - MARGIN - (height - 2 * MARGIN) * (warp(value) - warp(low)) / (warp(high) - warp(low));
  const ticks = valueTicks(low, high, Math.max(height / 22, 2), panel.log);

  pen.fillStyle = ink;
  pen.globalAlpha = 0.72;
  pen.textBaseline = "middle";
  for (const tick of ticks) pen.fillText(formatValue(tick, panel.unit, 10), width + 6, y(tick), GUTTER - 6);
  pen.beginPath();
  pen.rect(0, 0, width, height);
  pen.clip();
  if (panel.shade && data.regime) shadeRegimes(pen, data, columns, width, height);
  pen.fillStyle = ink;
  for (const tick of ticks) {
    pen.globalAlpha = tick === 0 ? 0.35 : 0.1;
    pen.fillRect(0, Math.round(y(tick)), width, 1);
  }
  pen.globalAlpha = 0.07;
  for (const x of tickPlaces) pen.fillRect(Math.round(x), 0, 1, height);
  if (panel.stacked) drawStack(pen, panel, summaries, columns, y, width);
  else for (const one of traces) drawTrace(pen, one, y, ink);
}

/** A regime is shaded from the moment that it became known. A crowded column takes its commonest one. */
function shadeRegimes(pen, { regime, regimes }, columns, width, height) {
  const counts = new Uint32Array(regimes.length);
  const ranks = columns.map(({ start, end }) => {
    counts.fill(0);
    for (let i = start; i < end; i++) counts[regime[i]]++;
    const most = Math.max(...counts);
    return most ? counts.indexOf(most) : -1;
  });
  for (let first = 0, next = 1; first < ranks.length; next++) {
    if (next < ranks.length && ranks[next] === ranks[first]) continue;
    if (ranks[first] >= 0) {
      const left = Math.round(columns[first].x), right = Math.round(columns[next]?.x ?? width);
      pen.fillStyle = regimes[ranks[first]].colour;
      pen.globalAlpha = ranks[first] === 0 ? 0.1 : 0.3;
      pen.fillRect(left, 0, Math.max(right - left, 1), height);
    }
    first = next;
  }
}

function drawTrace(pen, { series, columns, summary }, y, ink) {
  const points = summary.flatMap((column, i) => (column ? [{ ...column, x: columns[i].x }] : []));
  if (!points.length) return;
  pen.strokeStyle = pen.fillStyle = series.colour ?? ink;
  pen.globalAlpha = 1;
  if (series.form === "bars") {
    for (const { x, low, high } of points) {
      pen.fillRect(Math.floor(x), y(Math.max(high, 0)), 1, y(Math.min(low, 0)) - y(Math.max(high, 0)));
    }
  } else if (series.form === "dots") {
    for (const { x, low } of points) pen.fillRect(x - 1.5, y(low) - 1.5, 3, 3);
  } else {
    drawLine(pen, series, points, y);
  }
}

function drawLine(pen, { form, spread }, points, y) {
  const line = new Path2D(), end = points.at(-1);
  points.forEach(({ x, first, low, high, last, mean }, i) => {
    if (form === "steps" && i) line.lineTo(x, y(points[i - 1].last));
    for (const value of form === "mean" || low === high ? [mean] : [first, low, high, last]) line.lineTo(x, y(value));
  });
  pen.lineWidth = form === "mean" ? 1.1 : 1.3;
  pen.stroke(line);
  pen.fillRect(end.x - 1.5, y(end.last) - 1.5, 3, 3);
  pen.globalAlpha = 0.16;
  if (form === "steps") {
    line.lineTo(end.x, y(0));
    line.lineTo(points[0].x, y(0));
    pen.fill(line);
  } else if (spread) {
    pen.beginPath();
    for (const { x, high } of points) pen.lineTo(x, y(high));
    for (const { x, low } of points.reverse()) pen.lineTo(x, y(low));
    pen.fill();
  }
}

/** The last series lies at the bottom, where the turbulent regime's share is easiest to read. */
function drawStack(pen, panel, summaries, columns, y, width) {
  let floor = columns.map(() => 0);
  pen.globalAlpha = 0.85;
  for (let i = summaries.length - 1; i >= 0; i--) {
    const top = floor.map((level, c) => level + (summaries[i][c]?.mean ?? 0));
    const edge = (levels) => columns.flatMap(({ x }, c) => [[x, y(levels[c])], [columns[c + 1]?.x ?? width, y(levels[c])]]);
    pen.beginPath();
    for (const point of [...edge(top), ...edge(floor).reverse()]) pen.lineTo(...point);
    pen.fillStyle = panel.series[i].colour;
    pen.fill();
    floor = top;
  }
}

function drawTimeAxis(canvas, labels, tickPlaces) {
  const { pen, width, ink } = prepare(canvas);
  pen.fillStyle = ink;
  pen.globalAlpha = 0.72;
  pen.textBaseline = "top";
  labels.forEach((label, i) => {
    const length = pen.measureText(label).width, left = tickPlaces[i] - length / 2;
    if (left >= 0 && left + length <= width + GUTTER) pen.fillText(label, left, 4);
  });
}
