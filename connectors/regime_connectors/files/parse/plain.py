"""Cuts the plainest blocks, such as long files of ticks have, in one compiled pass. The rest are left to pandas."""

from contextlib import suppress
from typing import Any

import numba
import numpy as np

_POWERS = 10.0 ** np.arange(16)
_LINE_END, _QUOTE, _SPACE, _MINUS, _ZERO, _NINE = b'\n" -09'


@numba.njit(error_model="numpy", forceinline=True)
def _number(text: Any, start: int, stop: int, point: int) -> float:
    """NaN for a blank, and infinity for all but a decimal of up to 15 digits, which one division gives exactly."""
    whole, digits, places = 0, 0, -1
    negative = text[start] == _MINUS
    for at in range(start + negative, stop):
        if _ZERO <= text[np.uintp(at)] <= _NINE:  # unsigned, which spares the check for a negative index
            whole, digits = whole * 10 + (text[np.uintp(at)] - _ZERO), digits + 1
        elif text[at] == point and places < 0:
            places = stop - at - 1
        else:
            return np.inf
    if not 0 < digits <= 15:
        return np.nan if start == stop else np.inf
    return (-whole if negative else whole) / _POWERS[max(places, 0)]


@numba.njit(nogil=True)
def _cut(
    text: Any, separator: int, point: int, number_of: Any, time_of: Any, numbers: Any, times: Any
) -> bool:
    start = 0
    for row in range(numbers.shape[1]):
        for column in range(len(number_of)):
            stop = start
            while text[np.uintp(stop)] != separator and text[np.uintp(stop)] != _LINE_END:
                stop += 1
            if (text[stop] == _LINE_END) != (column == len(number_of) - 1):
                return False
            if number_of[column] >= 0:
                numbers[number_of[column], row] = number = _number(text, start, stop, point)
                if number == np.inf:
                    return False
            if time_of[column] >= 0:
                if stop - start > times.shape[2] or text[start] == _SPACE:
                    return False
                for place in range(stop - start):
                    times[time_of[column], row, place] = text[np.uintp(start + place)]
            start = stop + 1
    return True


with suppress(RuntimeError):  # there may be no folder to write to
    _cut.enable_caching()


def plain_columns(
    text: bytes, separator: str, decimal: str, width: int, time_widths: dict[int, int], values: list[int]
) -> dict[int, Any] | None:
    """None unless every line has `width` cells with no quotes, and the `values` are short decimals or blank."""
    if _QUOTE in text or not text.endswith(b"\n"):
        return None
    data = np.frombuffer(text, np.uint8)
    count, longest = np.count_nonzero(data == _LINE_END), max(time_widths.values(), default=1)
    if count * width > len(text):
        return None
    number_of, time_of = np.full((2, width), -1)
    number_of[values], time_of[list(time_widths)] = range(len(values)), range(len(time_widths))
    numbers, times = np.empty((len(values), count)), np.zeros((len(time_widths), count, longest), np.uint8)
    if not _cut(data, ord(separator), ord(decimal), number_of, time_of, numbers, times):
        return None
    cells = times.view(f"S{longest}")[:, :, 0]
    return dict(zip((*values, *time_widths), (*numbers, *cells), strict=True))
