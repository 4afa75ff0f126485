"""What `--basket` says. Light enough for the command line to import."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cache

from regime_stream.errors import DataError

MOST_MEMBERS = 5000


@dataclass(frozen=True)
class Basket:
    """A name, and each member's share of the money. The shares add up to one."""

    name: str
    members: tuple[str, ...]
    weights: tuple[float, ...]

    @classmethod
    def parse(cls, text: str) -> Basket:
        name, _, listing = (part.strip() for part in text.partition("="))
        if not name or not listing:
            raise DataError(f"--basket: expected NAME=A:0.6,B:0.4 or NAME=A,B, got {text!r:.80}")
        members, given = zip(*(_member(part.strip()) for part in listing.split(",")), strict=True)
        weights = [weight for weight in given if weight is not None] or [1.0] * len(members)
        problem = None
        if not all(members):
            problem = "a member has no name"
        elif not name.isprintable():
            name, problem = repr(name), "its name has a character that can't be printed"
        elif len(members) > MOST_MEMBERS:
            problem = f"{len(members):,} members, and the limit is {MOST_MEMBERS:,}"
        elif len(set(members)) < len(members):
            problem = f"{next(m for m in members if members.count(m) > 1)!r:.80} is named twice"
        elif len(weights) < len(members):
            problem = (
                f"{members[given.index(None)]!r:.80} has no weight; give one to every member, or to none"
            )
        elif not (all(weight > 0 for weight in weights) and sum(weights) < math.inf):
            problem = "weights must be finite and above zero, since a basket holds no short position"
        if problem:
            raise DataError(f"--basket {name:.80}: {problem}")
        total = math.fsum(weights)
        return cls(name, members, tuple(weight / total for weight in weights))

    @property
    def sole_member(self) -> str | None:
        """A basket of one is that symbol under another name, with its highs and lows."""
        return self.members[0] if len(self.members) == 1 else None

    def __str__(self) -> str:
        shares = [
            f"{weight * 100:.3g}% {name}" for name, weight in zip(self.members, self.weights, strict=True)
        ]
        return ", ".join(shares[:10]) + f" and {len(shares) - 10:,} more" * (len(shares) > 10)


@cache
def parsed_baskets(texts: tuple[str, ...]) -> dict[str, Basket]:
    baskets = list(map(Basket.parse, texts))
    names = [basket.name for basket in baskets]
    for basket in baskets:
        if names.count(basket.name) > 1:
            raise DataError(f"--basket {basket.name:.80}: two baskets have that name")
        if inner := set(names).intersection(basket.members):
            raise DataError(
                f"--basket {basket.name:.80}: {min(inner)!r:.80} is a basket, so it can't be a member"
            )
    return dict(zip(names, baskets, strict=True))


def _member(text: str) -> tuple[str, float | None]:
    """A symbol may hold a colon itself, as NSE:INFY does."""
    symbol, colon, weight = text.rpartition(":")
    try:
        return (symbol.strip(), float(weight)) if colon else (text, None)
    except ValueError:
        return text, None
