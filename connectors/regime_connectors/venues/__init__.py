"""Trades from exchanges over WebSockets: a small decoder for each venue, on one shared loop."""

VENUES = ("binance", "coinbase", "kraken", "alpaca")


def is_venue(address: str) -> bool:
    name, colon, _ = address.partition(":")
    return bool(colon) and name.lower() in VENUES
