"""Tells updates to an order book from trades. Both have a column named price."""

import numpy as np

from regime_connectors.files.detect.patterns import Numbers
from regime_connectors.files.detect.sample import TableSample
from regime_connectors.files.parse.words import key_of

_ONLY_IN_BOOKS = {"issnapshot", "bookaction", "mdupdateaction"}
_ACTION_NAMES = {
    "action",
    "updateaction",
    "updatetype",
    "eventtype",
    "event",
    "messagetype",
    "msgtype",
    "type",
}
_ORDER_WORDS = {
    "add",
    "new",
    "insert",
    "set",
    "snap",
    "cancel",
    "delete",
    "remove",
    "modify",
    "change",
    "update",
}
_ORDER_LETTERS = {"a", "c", "m", "d"}


def column_of_updates(sample: TableSample) -> int | None:
    """The column that says of each row how it changes the book."""
    for column, key in enumerate(map(key_of, sample.names)):
        if key in _ONLY_IN_BOOKS:
            return column
        if key in _ACTION_NAMES:
            said = {cell.lower() for cell in sample.cells(column)}
            # Trade feeds say "update" or "insert" too, but nothing else.
            if len(said & _ORDER_WORDS) > 1 or (
                "action" in key and said & {"add", "cancel", *_ORDER_LETTERS}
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
