"""The symbols that an engine holds: opening them, saving them, and bringing them back."""

import logging
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any, Protocol, TypeVar

import msgspec

from regime_connectors.streams import Message, Reject
from regime_stream.engine.baskets import BASKET_MARK, LiveBaskets
from regime_stream.engine.settings import EngineSettings
from regime_stream.engine.symbols import Symbol, SymbolRecord, Waiting
from regime_stream.errors import DataError, ModelError
from regime_stream.model import Model
from regime_stream.tracking import snapshot
from regime_stream.tracking.history import BarHistory, History, TickHistory
from regime_stream.tracking.model_files import ModelFiles
from regime_stream.tracking.tracker import SymbolTracker

log = logging.getLogger(__name__)

Row = tuple[str, str | int, bytes | None]
"""A table, a key, and the body to store under it, or None to delete it."""
_H = TypeVar("_H", bound=History)


class Saved(Protocol):
    """The state folder, or a cluster's state store."""

    @property
    def path(self) -> object: ...
    def rows(self, table: str) -> Iterable[tuple[Any, bytes]]: ...
    def damaged(self, cause: object) -> Exception: ...


class _OwnModel(msgspec.Struct):
    """A model that the service fitted. `base` is the id of the given one that it was refitted from."""

    content: dict[str, object]
    base: str | None


class Roster:
    """Symbols by name. Whoever changes one adds it to `changed`, or to `remodelled` if it has a new model."""

    def __init__(self, settings: EngineSettings, models: Model | ModelFiles | None) -> None:
        self.symbols: dict[str, Symbol] = {}
        self.changed: set[Symbol] = set()
        self.remodelled: set[Symbol] = set()
        self.models, self.settings = models, settings
        self.baskets = LiveBaskets(settings)
        self._obsolete: list[Row] = []
        # Saved symbols whose model file is gone; they carry on if it comes back.
        self._dormant: dict[str, tuple[SymbolRecord, _OwnModel | None, list[bytes]]] = {}

    def model_of(self, name: str) -> Model | None:
        return symbol.model if (symbol := self.symbols.get(name)) else None

    def given_now(self, symbol: Symbol) -> Model | None:
        """The user's model for it, as far as the files have been read."""
        return self.models.in_use(symbol.name) if isinstance(self.models, ModelFiles) else self.models

    def open(self, name: str) -> Symbol | Reject:
        """One that isn't held yet. Raises ModelError if a folder of models has no good one for it."""
        if len(self.symbols) >= self.settings.max_symbols:
            detail = f"the service holds {len(self.symbols):,} symbols already; see --max-symbols"
            return Reject(name, "too_many_symbols", detail)
        given = self.models.require(name) if isinstance(self.models, ModelFiles) else self.models
        if name in self._dormant:
            symbol = self._revive(name, given, *self._dormant[name])
            del self._dormant[name]
        else:
            phase = self._tracking(name, given) if given else self._waiting(name, TickHistory())
            symbol = Symbol(phase, SymbolRecord(), given)
        self.symbols[name] = symbol
        return symbol

    def start_tracking(self, symbol: Symbol, model: Model) -> SymbolTracker:
        """A waiting symbol's tracker, which has yet to be given what was gathered."""
        tracker = self._tracking(symbol.name, model)
        tracker.intake.ids = symbol.phase.intake.ids
        self._discard(symbol.name, symbol.phase.history)
        symbol.phase = tracker
        self.remodelled.add(symbol)
        return tracker

    def take_changes(self, wanted: bool = True) -> list[Row]:
        """What to save since the last call, if that is `wanted`."""
        rows, self._obsolete = self._obsolete, []
        if wanted:
            rows += [("models", symbol.name, _own_model(symbol)) for symbol in self.remodelled]
            for symbol in self.changed | self.remodelled:
                rows.append(("symbols", symbol.name, symbol.saved()))
                rows += _pages(symbol.name, symbol.phase.history)
            for live in self.baskets.changed:
                rows.append(("symbols", live.key, live.saved()))
                rows += [row for key, queue in live.queues() for row in _pages(key, queue)]
        self.baskets.changed.clear()
        self.changed.clear()
        self.remodelled.clear()
        return rows if wanted else []

    def latest_messages(self) -> list[Message]:
        """What the broker should be retaining."""
        messages = []
        for name, symbol in self.symbols.items():
            if symbol.record.latest:
                messages.append(Message("state", name, symbol.record.latest))
            if symbol.record.stale is not None:
                messages.append(symbol.status())
        return messages

    def restore(self, saved: Saved) -> None:
        pages = defaultdict(list)
        for key, body in saved.rows("history"):
            pages[key[6:]].append(body)
        try:
            own = {name: msgspec.json.decode(body, type=_OwnModel) for name, body in saved.rows("models")}
            for name, body in saved.rows("symbols"):
                if name.startswith(BASKET_MARK):
                    if live := self.baskets.get(name.removeprefix(BASKET_MARK)):
                        live.restore(body, pages)
                    continue
                self._dormant[name] = (
                    msgspec.msgpack.decode(body, type=SymbolRecord),
                    own.get(name),
                    pages[name],
                )
        except msgspec.DecodeError as error:
            raise saved.damaged(error) from None
        for name, (record, fitted, _) in list(self._dormant.items()):
            if self.models is None and not (record.waiting or fitted):
                raise ModelError(f"{saved.path}: {name} was tracked with a --model; give it again")
            if isinstance(self.models, ModelFiles) and self.models.get(name) is None:
                log.warning("%s is in the checkpoint, and rests until it has a model again", name)
                continue
            try:
                if isinstance(refusal := self.open(name), Reject):
                    raise DataError(refusal.detail)
            except (DataError, msgspec.DecodeError) as error:
                raise DataError(f"{saved.path}: {name}: {error}") from None
        if self.symbols:
            log.info("restored %s symbols from %s", f"{len(self.symbols):,}", saved.path)

    def _waiting(self, name: str, history: TickHistory) -> Waiting:
        return Waiting(name, self.settings.tracking.bar_length, history)

    def _tracking(self, name: str, model: Model) -> SymbolTracker:
        return SymbolTracker(
            name, model, self.settings.tracking, BarHistory() if self.settings.refits else None
        )

    def _revive(
        self, name: str, given: Model | None, record: SymbolRecord, own: _OwnModel | None, pages: list[bytes]
    ) -> Symbol:
        if record.waiting:
            waiting = self._waiting(name, _loaded(TickHistory(), pages))
            snapshot.unpack(record.snapshot).resume(waiting.intake)
            return Symbol(waiting, record, given)
        settings, model, history = self.settings, given, _loaded(BarHistory(), pages)
        if own and (given is None or (given.id == own.base and settings.refits)):
            model = Model.from_dict(own.content)
        assert model
        tracker = SymbolTracker.restore(
            record.snapshot, model, settings.tracking, history if settings.refits else None
        )
        symbol = Symbol(tracker, record, given)
        if not settings.refits:
            self._discard(name, history)  # it would have a hole in it by the time it was wanted again
        if own and model is given:
            self.remodelled.add(symbol)
        return symbol

    def _discard(self, name: str, history: History | None) -> None:
        if history:
            history.keep_last(0)
            self._obsolete += _pages(name, history)


def _loaded(history: _H, pages: Sequence[bytes]) -> _H:
    for page in pages:
        history.load_page(page)
    return history


def _pages(name: str, history: History | None) -> list[Row]:
    pages = () if history is None else history.changed_pages()
    return [("history", f"{number:06d}{name}", body) for number, body in pages]


def _own_model(symbol: Symbol) -> bytes | None:
    """To be saved, unless it is the given one."""
    model, given = symbol.model, symbol.given
    if model is None or model is given:
        return None
    return msgspec.json.encode(_OwnModel(model.to_dict(), given.id if given else None))
