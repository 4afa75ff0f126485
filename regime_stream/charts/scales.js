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

function multiples(low, high, step) {
  const first = Math.ceil(low / step), count = Math.min(Math.floor(high / step) - first + 1, 50);
  return Array.from({ length: Math.max(count, 0) || 0 }, (_, i) => (first + i) * step);
}

function roundStep(least) {
  const power = 10 ** Math.floor(Math.log10(least));
  return power * ([1, 2, 5].find((n) => n * power >= least) ?? 10);
}

function formatValue(value, format, digits = 6) {
  if (!Number.isFinite(value)) return "–";
  const percent = format === "percent";
  const shown = Number((percent ? value * 100 : value).toPrecision(digits));
  const size = Math.abs(shown);
  const text = size >= 1e9 || (size > 0 && size < 1e-6)
    ? shown.toExponential(Math.min(digits, 3) - 1)
    : shown.toLocaleString("en-US", { maximumFractionDigits: 12 });
  return text.replace("-", "−") + (percent ? "%" : "");
}

function valueTicks(low, high, most, log) {
  if (!log || high / low < 5) {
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
