"""A whole series through a tracker, chunk by chunk, with what the user should hear about it."""

from __future__ import annotations

from collections import Counter

from regime_connectors.files.report import counted
from regime_connectors.records import Ticks
from regime_stream.model import Model
from regime_stream.screening.findings import Digest
from regime_stream.timing.steps import Steps
from regime_stream.tracking.history import BarHistory
from regime_stream.tracking.settings import TrackerSettings
from regime_stream.tracking.symptoms import warnings_for
from regime_stream.tracking.track import Track
from regime_stream.tracking.tracker import SymbolTracker

# The returns that warnings are judged on, for all symbols together.
SAMPLE = 200_000

_SKIPPED = {
    "repeat": "repeated the time and the log-return of the row before",
    "late": "came out of time order",
    "bad_value": "had a value that can't be a price or a log-return",
    "wrong_kind": "mixed prices with log-returns",
}


class Replay:
    """A tracker, with a note of what it refused and a sample of its steps. It is one of so many `symbols`."""

    def __init__(
        self,
        symbol: str,
        model: Model,
        settings: TrackerSettings,
        symbols: int = 1,
        history: BarHistory | None = None,
    ) -> None:
        self.tracker = SymbolTracker(symbol, model, settings, history)
        self._refused: Counter[str] = Counter()
        self._doubt: str | None = None
        self._findings = Digest()
        self._sample: list[Steps] = []
        self._room = max(SAMPLE // symbols, 500)

    def extend(self, ticks: Ticks) -> Track:
        self._doubt = self.tracker.prepared.stepper.stamps_warning(ticks)
        return self._noted(self.tracker.extend(ticks))

    def finish(self) -> Track:
        return self._noted(self.tracker.finish())

    def findings(self) -> list[str]:
        """Those of the `notes` that come from screening."""
        screen = self.tracker.intake.screen
        return self._findings.lines(screen.unsettled(), screen.place)

    def notes(self) -> list[str]:
        """Call it after `finish`."""
        tracker, method = self.tracker, self.tracker.prepared.settings.method
        notes = [
            f"skipped {counted(count, 'row')} that {_SKIPPED[cause]}"
            for cause, count in self._refused.items()
        ]
        notes += self.findings()
        notes += [self._doubt] if self._doubt else []
        profile, zone = tracker.model.profile, tracker.prepared.settings.market_zone
        if profile and zone not in (None, profile.zone):
            notes.append(f"--market-zone is for fits, so the model's profile stays in {profile.zone}")
        notes += warnings_for(Steps.joined(self._sample), tracker.model)
        if not tracker.seq:
            notes.append(
                f"no returns, since they take two {'bars' if tracker.prepared.stepper.bar else 'observations'} or more"
            )
        if _fitted_as_discrete(tracker.model) and method != "discrete":
            notes.append(
                "the model was fitted with --method discrete; pass that here too for the same likelihood"
            )
        if method == "milstein":
            notes.append(
                f"milstein clipped a negative factor at {tracker.clipped:,} of {tracker.seq:,} returns"
            )
        return notes

    def _noted(self, track: Track) -> Track:
        self._refused += track.refused
        self._findings.add(self.tracker.intake.screen.take_findings())
        if self._room:
            self._sample.append(Steps.joined([track.steps.select(slice(self._room))]))
            self._room -= len(self._sample[-1].z)
        return track


def _fitted_as_discrete(model: Model) -> bool:
    options = (model.fit or {}).get("options")
    return isinstance(options, dict) and options.get("method") == "discrete"
