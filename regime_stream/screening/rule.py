"""The rule that judges each row by those before it: one compiled function, for a single tick and for arrays.

It needs no model, so a fit and a filter see the same faults. A row that may be wrong opens a doubt, which a later
row settles. Times are nanoseconds, and sizes are in deviations of the recent moves.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from regime_stream.compiling import compiled, inlined
from regime_stream.durations import DAY

# What a row is. It opens a doubt with any of the first four.
JUMP, WICK, REPEAT, LEAP = 1, 2, 4, 8
DOUBTS = JUMP | WICK | REPEAT | LEAP
IDLE = 1 << 4  # it had no trades
WAITS = 1 << 5  # it leaves a doubt open
CLEARS = 1 << 6  # it shows that the doubted row was sound
# What it brings to light.
SPIKE, BAD_WICK, FROZEN, WRONG_DATE, HALT = (1 << n for n in range(7, 12))
SPLIT_SIZED, FIRST_SPLIT_SIZED, ODD_FIRST, UNVETTED_LEAP = (1 << n for n in range(12, 16))
UNDOES = SPIKE | BAD_WICK | FROZEN | WRONG_DATE

# What to act on: spikes are found either way.
SPIKES, HALTS, DATES, LEAPS_VETTED = 1, 2, 4, 8
BLANKS_COUNT = 16  # a missing price is a row too, as a missing log-return always is

NEVER = -(2**63)
MEMORY = np.dtype(
    [(name, "<i8") for name in ("time", "blank_time", "earlier_time", "doubt", "moves", "rows", "repeats")]
    + [(name, "<i8") for name in ("idle", "all_idle", "moves_on_weekends")]
    + [(name, "<f8") for name in ("value", "earlier_value", "move", "deviation", "wick", "spread", "first")]
    + [(name, "<f8") for name in ("fast", "slow", "pace", "zero_share", "volume")]
)
"""`earlier_`, `move`, `deviation` and `wick` are of the doubted row. The order is part of the snapshot's format."""

# In twelve real series, no move that was taken straight back reached 6 deviations.
_JUMP, _TRADED_BACK, _WICK, FAR = 6.5, 15.0, 10.0, 12.0
_LEAST_JUMP, _LEAST_WICK = 0.002, 0.01  # trades bounce by many times their usual move
_LEFT_OVER = 1 / 3
_FEWEST_MOVES, _MOVES_AFTER_FIRST, _DEVIATION_OF_THE_UNKNOWN = 5, 20, 0.025
_FAST, _SLOW, _MOST_LEARNT, _PER_MEAN_MOVE = 0.15, 0.01, 5.0, 1.25
_FROZEN_CHANCE, _MOST_ZEROS, _FEWEST_ROWS, LONG_HALT = math.log(1e-10), 0.3, 20, 5
LONG_WEEKEND, _LEAP_IN_PACES = 5 * DAY, 20
_LARGEST_RETURN = 1e6


def new_memory() -> Any:
    memory = np.zeros(1, MEMORY)
    memory["time"], memory["blank_time"], memory["value"] = NEVER, NEVER, math.nan
    return memory


def ends_far_out(memory: Any) -> bool:
    """Whether the last row stands far from those before it."""
    m = memory[0]
    return bool(m["doubt"] & JUMP and abs(m["move"]) > FAR * m["deviation"])


@compiled
def is_split_sized(move: float, deviation: float) -> bool:
    """Whether a log-return is far too large for the market, and about what a split gives."""
    size = abs(move)
    if not size > 7 * deviation or deviation > 0.2:
        return False
    if abs(move + math.log(1.5)) < min(max(2.5 * deviation, 0.015), 0.035):
        return size > FAR * deviation
    return size > math.log(2) - min(max(4 * deviation, 0.1), 0.16)


@inlined
def _is_weekend_date(time: int) -> bool:
    return time % DAY == 0 and (time // DAY + 3) % 7 > 4


@inlined
def _deviation(m: Any, priced: bool) -> float:
    if m.moves <= _FEWEST_MOVES:
        return _DEVIATION_OF_THE_UNKNOWN if priced else math.inf
    return _PER_MEAN_MOVE * max(m.fast, m.slow) * (1 + _FEWEST_MOVES / m.moves)


@inlined
def _learn(m: Any, move: float, deviation: float) -> None:
    """The first move is kept apart, since nothing vouches for the first price."""
    if not m.moves:
        m.first = move
    else:
        size, even = min(abs(move), _MOST_LEARNT * deviation), 1 / m.moves
        m.fast += (size - m.fast) * max(even, _FAST)
        m.slow += (size - m.slow) * max(even, _SLOW)
    m.moves += 1


@inlined
def _idle(m: Any) -> int:
    m.idle += 1
    m.all_idle += 1
    is_news = m.all_idle == 1 or m.idle == LONG_HALT < m.all_idle
    return IDLE | (WAITS if m.doubt else 0) | (HALT if is_news else 0)


@inlined
def _repeat(m: Any, plainly_idle: bool) -> int:
    """For a price that hasn't moved, with nothing to show that it traded. Zero if it is the run's first."""
    if m.idle:
        return _idle(m)
    if not m.repeats:
        return 0
    m.repeats += 1
    if not plainly_idle and m.repeats * math.log(m.zero_share + 1 / m.rows) > _FROZEN_CHANCE:
        return WAITS
    m.all_idle += m.repeats
    m.idle, m.doubt, m.repeats = max(m.repeats, LONG_HALT), 0, 0
    return IDLE | FROZEN


@inlined
def _count_rows(m: Any, count: int, zero: bool) -> None:
    m.rows += count
    m.zero_share += (zero - m.zero_share) * count / min(m.rows, 1000 + count)


@inlined
def _settle(m: Any, move: float, span: float, spread: float, priced: bool) -> int:
    """What the next move says of the doubted row."""
    doubt, m.doubt = m.doubt, 0
    if m.repeats:
        _count_rows(m, m.repeats, True)
        m.repeats = 0
    if doubt & JUMP:
        size = min(abs(m.move), abs(move))
        # A candle that runs the whole way back has seen trades at the doubted price.
        least = _TRADED_BACK if spread > 0.8 * size else _JUMP
        sparse = math.sqrt(max(min(span, m.time - m.earlier_time) / m.pace, 1.0)) if m.pace else 1.0
        taken_back = abs(m.move + move) < _LEFT_OVER * size
        if taken_back and size > least * m.deviation * sparse:
            return SPIKE
        _learn(m, m.move, _deviation(m, priced))
    if doubt & WICK and max(abs(move), spread) < m.wick / 4:
        return BAD_WICK
    return CLEARS


@inlined
def _wick(value: float, last: float, high: float, low: float, deviation: float) -> float:
    """How far a high or a low lies beyond both closes, if that may be too far."""
    reach = max(high / max(value, last), min(value, last) / low)
    return math.log(reach) if reach - 1 > max(_WICK * deviation, _LEAST_WICK) else 0.0


@compiled
def judge(
    memory: Any,
    checks: int,
    priced: bool,
    closed_until: int,
    time: int,
    value: float,
    high: float,
    low: float,
    volume: float,
    has_id: bool,
) -> int:
    """The flags of one row, which are zero for an ordinary one. What can't make a bar leaves no trace."""
    m, flags = memory[0], 0
    unchanged = WAITS if m.doubt else 0
    if not (0 < value < math.inf if priced else abs(value) <= _LARGEST_RETURN):
        counts = value != value and (checks & BLANKS_COUNT > 0 or not priced)
        if counts and time > closed_until and time >= m.time:
            m.blank_time = max(m.blank_time, time)
        return unchanged
    repeated = time == m.time and value == m.value and (priced or not has_id)
    if m.doubt & LEAP and m.earlier_time < time < m.time - LONG_WEEKEND:
        m.time, m.value, m.blank_time = m.earlier_time, m.earlier_value, NEVER
        m.doubt, m.repeats, flags = 0, 0, WRONG_DATE
    elif repeated or time < max(m.time, m.blank_time) or time <= closed_until:
        return unchanged
    span = 0.0 if m.time == NEVER else float(time) - float(m.time)
    leaps = span > LONG_WEEKEND and span > (_LEAP_IN_PACES * m.pace if m.pace else 3650.0 * DAY)
    if leaps and not checks & LEAPS_VETTED and not flags:
        return UNVETTED_LEAP

    move = math.log(value) - math.log(m.value) if priced else value
    ranged = priced and 0 < low < high and low <= value * (1 + 1e-9) and value <= high * (1 + 1e-9)
    spread = high / low - 1 if ranged else 0.0
    untraded = move == 0 and span > 0 and checks & HALTS > 0 and not has_id
    no_volume = untraded and volume == 0 and m.volume > 0
    # A table that was filled forward repeats the volume and the range too.
    untraded = untraded and not 0 < volume != m.volume and (not ranged or spread == m.spread)
    weekend = not m.moves_on_weekends and _is_weekend_date(time)
    m.moves_on_weekends |= weekend and abs(move) > 0
    plainly_idle = no_volume or (untraded and weekend and span <= 2 * DAY)
    if plainly_idle and not m.repeats:
        m.time = m.time if m.doubt else time
        return flags | _idle(m)
    run = _repeat(m, plainly_idle) if untraded or plainly_idle else 0
    if run:
        m.time = time
        return flags | run

    since = m.time
    if m.doubt:
        flags |= _settle(m, move, span, math.log1p(spread), priced)
        if flags & SPIKE and checks & SPIKES:
            move, m.value, since = move + m.move, m.earlier_value, m.earlier_time
        elif flags & SPIKE:
            move = math.nan  # the way back is no jump of its own
    deviation = _deviation(m, priced)
    if m.pace and (m.idle or span > max(LONG_WEEKEND, m.pace)):
        deviation *= math.sqrt(min(m.idle + 1 if m.idle else span / max(m.pace, DAY), 1e4))
    doubt = LEAP if leaps and checks & DATES else 0
    if abs(move) > max(_JUMP * deviation, _LEAST_JUMP):
        doubt |= JUMP
        if is_split_sized(move, deviation):
            flags |= SPLIT_SIZED if m.moves else FIRST_SPLIT_SIZED
    elif untraded and m.rows >= _FEWEST_ROWS and m.zero_share < _MOST_ZEROS:
        doubt |= REPEAT
        m.repeats = 1
    elif move == move:
        if ranged:
            m.wick = _wick(value, m.value, high, low, deviation)
            doubt |= WICK if m.wick > max(_WICK * deviation, 4 * abs(move)) else 0
        if move:
            _learn(m, move, deviation)
    if m.first and m.moves >= _MOVES_AFTER_FIRST:
        odd = abs(m.first) > max(FAR * _deviation(m, priced), _LEAST_WICK)
        flags |= ODD_FIRST if odd and not is_split_sized(m.first, _DEVIATION_OF_THE_UNKNOWN) else 0
        m.first = 0.0
    if span and not doubt & REPEAT:
        _count_rows(m, 1, move == 0)
        m.pace += (min(span, _LEAP_IN_PACES * m.pace) - m.pace) * _FAST if m.pace else span
    if doubt:
        m.doubt, m.earlier_time, m.earlier_value, m.move, m.deviation = doubt, since, m.value, move, deviation
    m.time, m.value, m.spread, m.idle = time, value, spread, 0
    m.volume = volume if volume > 0 else m.volume
    return flags | doubt


def judge_plain_rows(memory: Any, *rest: Any) -> int:
    """How many leading rows bring nothing to light and leave no doubt open. Only those are remembered."""
    return _judge_plain_rows(memory, memory.copy(), *rest)


@compiled
def _judge_plain_rows(
    memory: Any,
    at_start: Any,
    checks: int,
    priced: bool,
    closed_until: int,
    times: Any,
    values: Any,
    highs: Any,
    lows: Any,
    volumes: Any,
    idle: Any,
) -> int:
    """It marks the rows without trades in `idle`. A column that the rows lack is empty."""
    plain, has_id = 0, len(times) < 0  # a literal would compile `judge` again
    # The second round stops short of what ended the first, which is cheaper than a copy at each row.
    for stop in (len(times), -1):
        for n in range(stop if stop >= 0 else plain):
            high, low = (highs[n], lows[n]) if len(highs) else (math.nan, math.nan)
            volume = volumes[n] if len(volumes) else math.nan
            flags = judge(
                memory, checks, priced, closed_until, times[n], values[n], high, low, volume, has_id
            )
            if flags >= SPIKE:
                break
            idle[n] = flags & IDLE
            if stop >= 0 and not memory[0].doubt:
                plain = n + 1
        if stop < 0 or plain == len(times):
            break
        memory[0] = at_start[0]
    return plain
