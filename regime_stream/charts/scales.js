// Axes and their labels. Times are milliseconds since 1970 and are shown in UTC.

const SECOND = 1000, MINUTE = 60 * SECOND, HOUR = 60 * MINUTE, DAY = 24 * HOUR, MONTH = 30.44 * DAY;
const TIME_STEPS = [
  1, 2, 5, 10, 20, 50, 100, 200, 500,
  ...[1, 2, 5, 15, 30].map((n) => n * SECOND),
  ...[1, 2, 5, 15, 30].map((n) => n * MINUTE),
  ...[1, 2, 3, 6, 12].map((n) => n * HOUR),
  ...[1, 2, 7, 14].map((n) => n * DAY),
];
const MONTH_STEPS = [1, 2, 3, 6, 12, 24, 60, 120, 240, 600, 1200, 12000, 120000];
const MONTH_NAMES = "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec".split(" ");

/** The index of the first item of a sorted array that is at least `value`. */
function firstAtLeast(sorted, value) {
  let low = 0, high = sorted.length;
  while (low < high) {
    const middle = (low + high) >>> 1;
    if (sorted[middle] < value) low = middle + 1;
    else high = middle;
  }
  return low;
}

/** Where `value` falls in `from`, taken to `to`: from a time to its place on the axis, or back. */
function convert(value, from, to) {
  if (from === to || !from.length) return value;
  const i = Math.min(firstAtLeast(from, value), from.length - 1);
  const slope = i > 0 && value < from[i] ? (to[i] - to[i - 1]) / (from[i] - from[i - 1]) : 1;
  return to[i] + (value - from[i]) * slope;
}

function multiples(low, high, step) {
  const first = Math.ceil(low / step), count = Math.min(Math.floor(high / step) - first + 1, 500);
  return Array.from({ length: Math.max(count, 0) || 0 }, (_, i) => (first + i) * step);
}

function roundStep(least) {
  const power = 10 ** Math.floor(Math.log10(least));
  return power * ([1, 2, 5].find((n) => n * power >= least) ?? 10);
}

function formatValue(value, unit = "", digits = 6) {
  if (!Number.isFinite(value)) return "–";
  const shown = Number((unit === "%" ? value * 100 : value).toPrecision(digits));
  const size = Math.abs(shown);
  const text = size >= 1e9 || (size > 0 && size < 1e-6)
    ? shown.toExponential(Math.min(digits, 3) - 1)
    : shown.toLocaleString("en-US", { maximumFractionDigits: 12 });
  return text.replace("-", "−") + unit;
}

function valueTicks(low, high, most, log) {
  if (!log || high / low < 10) {
    // One tick alone gives no scale, so then take the next round step down.
    const step = roundStep((high - low) / most), ticks = multiples(low, high, step);
    return ticks.length > 1 ? ticks : multiples(low, high, roundStep(step / 3));
  }
  const decades = Math.log10(high / low);
  const within = decades * 3 <= most ? [1, 2, 5] : decades * 2 <= most ? [1, 3] : [1];
  return multiples(Math.floor(Math.log10(low)), Math.log10(high), Math.ceil(decades / most))
    .flatMap((power) => within.map((n) => n * 10 ** power))
    .filter((value) => value >= low && value <= high);
}

/** At most `most` round times, each as [time, label]. */
function timeTicks(from, to, most, timed) {
  const least = (to - from) / most;
  if (!timed) return multiples(from, to, Math.max(roundStep(least), 1)).map((n) => [n, formatValue(n, "", 15)]);
  const step = TIME_STEPS.find((length) => length >= least);
  if (step) return multiples(from, to, step).map((time) => [time, shortTime(time, step)]);
  const monthOf = (time) => new Date(time).getUTCFullYear() * 12 + new Date(time).getUTCMonth();
  const months = MONTH_STEPS.find((count) => count * MONTH >= least);
  return multiples(monthOf(from) + 1, monthOf(to), months).map((month) => {
    const year = Math.floor(month / 12);
    return [Date.UTC(year, month % 12), month % 12 ? MONTH_NAMES[month % 12] : String(year)];
  });
}

/** Ticks as [place, label] on an axis that may leave closures out. There a date marks its day's first row. */
function axisTicks({ time, place, timed }, from, to, most) {
  if (place === time) return timeTicks(from, to, most, timed);
  const first = convert(from, place, time), last = convert(to, place, time), least = (to - from) / most;
  const rowAfter = (moment) => Math.min(firstAtLeast(time, moment), time.length - 1);
  const isClosed = (moment, i) => i > 0 && moment < time[i] && time[i] - time[i - 1] > 2 * (place[i] - place[i - 1]);
  const dates = timeTicks(first, last, Math.min(1.4 * most, (last - first) / DAY * 1.001), true).map(([moment, label]) => {
    const i = rowAfter(moment);
    if (!isClosed(moment, i)) return [convert(moment, time, place), label];
    return [place[i], label.includes(" ") ? shortTime(time[i] - time[i] % DAY) : label];
  });
  const step = TIME_STEPS.find((length) => length >= least && length < DAY);
  const hours = (step ? multiples(first, last, step) : [])
    .filter((moment) => !isClosed(moment, rowAfter(moment)))
    .map((moment) => [convert(moment, time, place), shortTime(moment, step)]);
  const kept = [];
  for (const tick of [...dates, ...hours]) {
    if (tick[0] <= to && kept.every(([other]) => Math.abs(tick[0] - other) >= 0.72 * least)) kept.push(tick);
  }
  return kept;
}

function shortTime(time, step) {
  const date = new Date(time);
  if (time % DAY === 0) return `${date.getUTCDate()} ${MONTH_NAMES[date.getUTCMonth()]}`;
  return date.toISOString().slice(step < SECOND ? 14 : 11, step < SECOND ? 23 : step < MINUTE ? 19 : 16);
}

function formatTime(time, timed = true) {
  if (!timed) return `row ${formatValue(time, "", 15)}`;
  const text = new Date(time).toISOString().replace("T", " ");
  return text.slice(0, time % DAY === 0 ? 10 : time % SECOND === 0 ? 19 : 23);
}
