"""The symbols that a service holds: opening them, saving them, and bringing them back."""

import logging
from collections.abc import Iterable
from typing import Any, Protocol

import msgspec

from regime_connectors.streams import Message, Reject
from regime_stream.errors import DataError, ModelError
from regime_stream.model import Model
from regime_stream.service.checkpoints import Changes
from regime_stream.service.history import History
from regime_stream.service.market import GATE_MODEL, GATE_SETTINGS, Market, OwnModel, Record
from regime_stream.service.reports import status_message
from regime_stream.service.settings import ServiceSettings
from regime_stream.tracking.models import ModelSource
from regime_stream.tracking.tracker import Tracker

log = logging.getLogger(__name__)


class Saved(Protocol):
    """The state folder, or a cluster's state store."""

    @property
    def path(self) -> object: ...
    def rows(self, table: str) -> Iterable[tuple[Any, bytes]]: ...
    def damaged(self, cause: object) -> Exception: ...


class Registry:
    """Whoever changes a market adds it to `changed`."""

    def __init__(self, settings: ServiceSettings, models: Model | ModelSource | None) -> None:
        self.markets: dict[str, Market] = {}
        self.changed: set[Market] = set()
        self.models = models
        self._settings = settings
        self._remodelled: set[Market] = set()
        # Saved symbols whose model file is gone; they carry on if it comes back.
        self._dormant: dict[str, tuple[Record, OwnModel | None, History | None]] = {}

    def given_model(self, symbol: str) -> Model | None:
        """Raises ModelError if a folder of models has no good one for the symbol."""
        return self.models.require(symbol) if isinstance(self.models, ModelSource) else self.models

    def model_of(self, symbol: str) -> Model | None:
        market = self.markets.get(symbol)
        return market.tracker.model if market and not market.record.waiting else None

    def open(self, symbol: str) -> Market | Reject:
        """A symbol that isn't held yet."""
        if len(self.markets) >= self._settings.max_symbols:
            detail = f"the service holds {len(self.markets):,} symbols already; see --max-symbols"
            return Reject(symbol, "too_many_symbols", detail)
        base = self.given_model(symbol)
        if symbol in self._dormant:
            market = self._revive(base, *self._dormant[symbol])
            del self._dormant[symbol]
        elif base:
            market = Market(Tracker(symbol, base, self._settings.tracking), Record(), base)
        else:
            market = Market(Tracker(symbol, GATE_MODEL, GATE_SETTINGS), Record(waiting=True), None)
        if market.history is None and (market.record.waiting or self._settings.refit):
            market.history = History()
            market.history.kind = "log_return"
        self.markets[symbol] = market
        return market

    def note_model(self, market: Market) -> None:
        """Have the market's new model saved with it, if that is not the given one."""
        self._remodelled.add(market)
        self.changed.add(market)

    def take_changes(self) -> Changes:
        rows: list[tuple[str, str | int, bytes | None]] = []
        if self._settings.state_dir is not None:
            rows += [("models", market.symbol, market.own_model()) for market in self._remodelled]
            for market in self.changed:
                rows.append(("symbols", market.symbol, market.saved()))
                if market.history is not None:
                    pages = market.history.changed_pages()
                    rows += [("history", f"{number:06d}{market.symbol}", body) for number, body in pages]
        self.changed.clear()
        self._remodelled.clear()
        return Changes(rows)

    def latest_messages(self) -> list[Message]:
        """What the broker should be retaining."""
        messages = []
        for symbol, market in self.markets.items():
            if market.record.latest:
                messages.append(Message("state", symbol, market.record.latest))
            if market.record.stale is not None:
                messages.append(status_message(symbol, market.record.stale, market.tracker.last_time or 0))
        return messages

    def restore(self, checkpoints: Saved) -> None:
        try:
            own = {
                symbol: msgspec.json.decode(body, type=OwnModel)
                for symbol, body in checkpoints.rows("models")
            }
            histories: dict[str, History] = {}
            for key, body in checkpoints.rows("history"):
                histories.setdefault(key[6:], History()).load_page(body)
            for symbol, body in checkpoints.rows("symbols"):
                record = msgspec.msgpack.decode(body, type=Record)
                self._dormant[symbol] = record, own.get(symbol), histories.get(symbol)
        except msgspec.DecodeError as error:
            raise checkpoints.damaged(error) from None
        for symbol, (record, fitted, _) in list(self._dormant.items()):
            if self.models is None and not (record.waiting or fitted):
                raise ModelError(f"{checkpoints.path}: {symbol} was tracked with a --model; give it again")
            if isinstance(self.models, ModelSource) and self.models.get(symbol) is None:
                log.warning("%s is in the checkpoint, and rests until it has a model again", symbol)
                continue
            try:
                if isinstance(refusal := self.open(symbol), Reject):
                    raise DataError(refusal.detail)
            except DataError as error:
                raise DataError(f"{checkpoints.path}: {symbol}: {error}") from None
        if self.markets:
            log.info("restored %s symbols from %s", f"{len(self.markets):,}", checkpoints.path)

    def _revive(
        self, base: Model | None, record: Record, own: OwnModel | None, history: History | None
    ) -> Market:
        snapshot, record.tracker = record.tracker, b""
        model = base
        if own and (base is None or (base.id == own.base and self._settings.refit)):
            model = Model.from_dict(own.content)
        if record.waiting or model is None:
            tracker = Tracker.restore(snapshot, GATE_MODEL, GATE_SETTINGS)
        else:
            tracker = Tracker.restore(snapshot, model, self._settings.tracking)
        market = Market(tracker, record, base)
        market.history = history
        if history is not None and not (record.waiting or self._settings.refit):
            history.keep_last(0)  # it would have a hole in it by the time it was wanted again
            self.changed.add(market)
        if own and model is base:
            self.note_model(market)
        return market
