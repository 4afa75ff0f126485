"""The one object that `run` and `watch` tell what they publish or receive."""

import asyncio
import contextlib
import logging
from collections import Counter
from collections.abc import Coroutine
from typing import TYPE_CHECKING, Any, Self

from regime_stream.monitoring.alerts import Alert, AlertRules
from regime_stream.monitoring.board import Board, RegimeChange
from regime_stream.monitoring.reading import SOUND, Condition, Reading, read_state, read_status
from regime_stream.monitoring.scorecards import ModelLookup, Scorecards
from regime_stream.monitoring.settings import MonitoringSettings
from regime_stream.monitoring.status import Status

if TYPE_CHECKING:
    from regime_stream.monitoring.push import PageFeed
    from regime_stream.monitoring.webhook import Webhook

DRAIN_SECONDS = 5.0
_ALERT_CHECK_SECONDS = 1.0

log = logging.getLogger(__name__)


class Monitor:
    """Serves the dashboard and sends alerts while it is entered. No method waits for anything.

    `quiet` marks what is not news, such as warm-up history or what a checkpoint restored: it is shown, and
    raises no alert. `model_of` gives each symbol's model, where the service has it at hand.
    """

    def __init__(
        self, settings: MonitoringSettings, status: Status, model_of: ModelLookup | None = None
    ) -> None:
        serves = settings.port is not None
        self.board = Board(keep_history=serves)
        self.url: str | None = None
        self._settings = settings
        self._status = status
        self._model_of = model_of
        self._wanted = serves or bool(settings.webhooks)
        self._scorecards = Scorecards(settings.metrics_symbols if serves else 0, model_of)
        self._rules = AlertRules(self._send, settings.alert_warmup)
        self._outcomes = Counter(sent=0, failed=0, dropped=0)
        self._webhooks: list[Webhook] = []
        self._feed: PageFeed | None = None
        self._seen_online: set[str] = set()
        self._stack = contextlib.AsyncExitStack()

    def state(self, payload: bytes, quiet: bool = False) -> None:
        """A state message, as published."""
        if not self._wanted:
            return
        try:
            reading = read_state(payload)
        except ValueError as error:
            if not self._status.dropped["unreadable_by_monitor"]:
                log.warning("a message is left out of the dashboard and alerts: %s", error)
            self._status.dropped["unreadable_by_monitor"] += 1
        else:
            self.add(reading, payload, quiet)

    def add(self, reading: Reading, payload: bytes, quiet: bool = False) -> RegimeChange | None:
        market = self.board.markets.get(reading.symbol)
        before = market.latest if market else None
        if before is None or before.model != reading.model:
            self._learn_model(reading.symbol)
        self._scorecards.add(before, reading)
        if self._settings.webhooks:
            self._rules.on_state(before, reading, quiet)
        return self.board.add(reading, payload)

    def status(self, symbol: str, payload: bytes, quiet: bool = False) -> None:
        """A status message, as published; an empty one forgets the last."""
        condition = read_status(payload) if payload else SOUND
        self.board.set_condition(symbol, condition)
        # A closure neither begins nor ends an outage.
        if not condition.closed:
            market = self.board.markets.get(symbol)
            self._rules.on_stale(
                symbol, condition.stale, market.latest if market else None, quiet or not payload
            )

    def service(self, name: str, online: bool | None) -> None:
        """A watched service's presence; None forgets it. Only one that was seen online can raise an alert."""
        if online is None:
            self.board.services.pop(name, None)
            self._seen_online.discard(name)
            return
        self.board.services[name] = online
        if online:
            self._seen_online.add(name)

    def remove(self, symbol: str) -> None:
        if self._feed and symbol in self.board.markets:
            self._feed.resend_all()
        self.board.remove(symbol)
        self._scorecards.cards.pop(symbol, None)
        self._rules.forget(symbol)

    def problems(self) -> list[str]:
        offline = [name for name, online in self.board.services.items() if not online]
        return [f"The {link} is down" for link in self._status.down()] + [
            f"The service {name} is offline" for name in offline
        ]

    async def __aenter__(self) -> Self:
        async with contextlib.AsyncExitStack() as self._stack:
            if self._settings.port is not None:
                await self._serve()
            if self._settings.webhooks:
                self._start_alerts()
            self._stack = self._stack.pop_all()
        return self

    async def __aexit__(self, *_: object) -> None:
        async with self._stack:
            self._rules.all_clears.release(everything=True)
            await asyncio.gather(*(webhook.drain(DRAIN_SECONDS) for webhook in self._webhooks))

    def _learn_model(self, symbol: str) -> None:
        """A replay publishes no status, which would otherwise tell these."""
        if self._model_of and (model := self._model_of(symbol)):
            from regime_stream.output.messages import model_facts

            known = self.board.condition(symbol)
            self.board.set_condition(symbol, Condition(known.stale, known.closed, **model_facts(model)))

    async def _serve(self) -> None:
        from regime_stream.monitoring import metrics, push, server

        self._feed = push.PageFeed(self.board, self.problems)
        scrapes = metrics.Metrics(self.board, self._status, self._scorecards, self._outcomes)
        app = server.application(self.board, self._status, self._feed, scrapes, self._settings.token)
        self.url = await self._stack.enter_async_context(server.serving(app, self._settings))
        self._stack.callback(self._feed.close)
        self._start(self._feed.run())
        log.info("dashboard at %s", self.url)

    def _start_alerts(self) -> None:
        from regime_stream.monitoring.webhook import Webhook

        for number, url in enumerate(self._settings.webhooks, start=1):
            self._webhooks.append(Webhook(url, number, self._outcomes))
            self._start(self._webhooks[-1].run())
        self._status.queues["alerts"] = lambda: sum(map(len, self._webhooks))
        self._start(self._raise_what_is_due())

    def _start(self, work: Coroutine[Any, Any, None]) -> None:
        task = asyncio.create_task(work)
        task.add_done_callback(_log_failure)
        self._stack.push_async_callback(asyncio.wait, [task])
        self._stack.callback(task.cancel)

    def _send(self, alert: Alert) -> None:
        for webhook in self._webhooks:
            webhook.send(alert)

    async def _raise_what_is_due(self) -> None:
        while True:
            gone = [f"service {name}" for name in self._seen_online if not self.board.services[name]]
            self._rules.on_outages(self._status.down() + gone)
            self._rules.all_clears.release()
            await asyncio.sleep(_ALERT_CHECK_SECONDS)


def _log_failure(task: asyncio.Task[None]) -> None:
    if not task.cancelled() and task.exception():
        log.error("part of the monitoring has stopped", exc_info=task.exception())
