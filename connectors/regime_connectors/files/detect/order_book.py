"""Tells updates to an order book from trades. Both have a column named price."""

import re

import numpy as np

from regime_connectors.files.detect.patterns import Numbers
from regime_connectors.files.detect.sample import TableSample
from regime_connectors.files.parse.words import key_of

_ONLY_IN_BOOKS = {"issnapshot", "bookaction", "mdupdateaction"}
_ACTION_NAME = re.compile(r"(update)?action|event|(update|event|message|msg)?type")
_ORDER_WORD = re.compile(r"add|new|insert|set|snap|cancel|delete|remove|modify|change|update")
_ORDER_MARKS = {"add", "cancel", "a", "c", "m", "d"}
_SIZE_NAMES = {"size", "qty", "quantity", "amount"}


def column_of_updates(sample: TableSample) -> int | None:
    """The column that says of each row how it changes the book."""
    keys = list(map(key_of, sample.names))
    sides = {cell.lower() for cell in sample.cells(keys.index("side"))} if "side" in keys else set()
    for column, key in enumerate(keys):
        # A size of zero removes a level, and no trade has it.
        if key in _SIZE_NAMES and sides & {"bid", "buy"} and np.mean(sample.numbers(column) == 0) > 0.05:
            return column
        if key in _ONLY_IN_BOOKS:
            return column
        if _ACTION_NAME.fullmatch(key):
            said = {cell.lower() for cell in sample.cells(column)}
            # Trade feeds say "update" or "insert" too, but nothing else.
            if sum(1 for word in said if _ORDER_WORD.fullmatch(word)) > 1 or (
                "action" in key and said & _ORDER_MARKS
            ):
                return column
    return None


def strays_from_quotes(price: Numbers, bid: Numbers, ask: Numbers) -> bool:
    """Whether the price often lies outside the quotes, and jumps about far more than they do."""
    known = (price > 0) & (bid > 0) & (ask > 0)
    price, bid, ask = price[known], bid[known], ask[known]
    if len(price) < 10 or np.mean((price < bid) | (price > ask)) < 0.25:
        return False
    return bool(np.abs(np.diff(price)).mean() > 3 * np.abs(np.diff(bid + ask)).mean() / 2)
