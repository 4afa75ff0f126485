"""One small series, and a way to write it in any vendor's manner."""

from datetime import datetime, timedelta

import numpy as np

from regime_connectors.files import Reader, ReadOptions

_random = np.random.default_rng(7)
DAYS = [day for n in range(56) if (day := datetime(2024, 1, 2) + timedelta(n)).weekday() < 5]
MINUTES = [datetime(2024, 1, 15, 9, 30) + timedelta(minutes=7 * n) for n in range(len(DAYS))]
CLOSES = np.round(1234 * np.exp(np.cumsum(_random.normal(0, 0.01, len(DAYS)))), 2).tolist()


def table(header, row, times=DAYS, newest_first=False, footer=""):
    """`row` is a format with, or a function of, t, o, h, l, c, v, n (the row's number) and epochs s, ms, us, ns."""
    lines = []
    for n, (time, close) in enumerate(zip(times, CLOSES, strict=True)):
        opening = round(CLOSES[max(n - 1, 0)] + 0.37, 2)
        seconds = int((time - datetime(1970, 1, 1)).total_seconds())
        fields = {"t": time, "o": opening, "c": close, "v": 1000 + n * 7919 % 13 * 4321 * (n % 2), "n": n}
        fields |= {"h": round(max(opening, close) + 1.5, 2), "l": round(min(opening, close) - 1.25, 2)}
        fields |= {"s": seconds, "ms": seconds * 10**3, "us": seconds * 10**6, "ns": seconds * 10**9}
        lines.append(row(**fields) if callable(row) else row.format(**fields))
    return "\n".join([header] * bool(header) + lines[:: -1 if newest_first else 1]) + "\n" + footer


def continental(number, thousands="."):
    return f"{number:,.2f}".translate(str.maketrans({",": thousands, ".": ","}))


def nanoseconds(times):
    return np.array(times, "M8[ns]").view(np.int64).tolist()


def scanned(folder, content, name="x.csv", **options):
    path = folder / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return Reader(path, ReadOptions(**options)).scan()


def only_series(reader):
    (ticks,) = reader.series().values()
    return ticks
