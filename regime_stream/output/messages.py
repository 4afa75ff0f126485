"""The bodies of the messages that go out. docs/messages.schema.json describes them."""

from typing import Any

import msgspec

from regime_connectors.encoding import format_time
from regime_connectors.streams import Message, Reject
from regime_stream.model import Model
from regime_stream.tracking.spells import usual_durations
from regime_stream.tracking.states import SCHEMA, Update

_encode = msgspec.json.Encoder().encode


def update_messages(update: Update, warmup: bool = False) -> list[Message]:
    """The state, and any change. A return that the model was fitted on is marked, and announces no change."""
    state = msgspec.structs.replace(update.state, warmup=True) if warmup else update.state
    messages = [Message("state", state.symbol, _encode(state))]
    if update.changed_from is not None and not warmup:
        change = msgspec.to_builtins(state) | {"from": update.changed_from, "to": state.regime}
        messages.append(Message("change", state.symbol, _encode(change)))
    return messages


def model_facts(model: Model) -> dict[str, Any]:
    """What a subscriber needs of a model to read its states."""
    return {
        "warnings": model.fit_warnings,
        "durations": usual_durations(model),
        "variance_factor": model.year["variance"],
    }


def status_message(symbol: str, stale: bool, last_time: int, model: Model | None, closed: bool) -> Message:
    body = {"schema": SCHEMA, "symbol": symbol, "stale": stale, "time": format_time(last_time)}
    extras = {"closed": closed} | (model_facts(model) if model else {})
    return Message("status", symbol, _encode(body | {key: value for key, value in extras.items() if value}))


def error_message(reject: Reject, now: int) -> Message:
    body = {"schema": SCHEMA, **msgspec.structs.asdict(reject), "time": format_time(now // 10**6 * 10**6)}
    return Message("error", reject.symbol, _encode(body))
