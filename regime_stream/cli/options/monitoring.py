"""The dashboard, alert and log options that `run`, `watch` and `demo` share."""

import functools
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from regime_connectors.errors import InputError
from regime_stream.monitoring.logs import configure_logging
from regime_stream.monitoring.settings import (
    TOKEN_VARIABLE,
    WEBHOOK_VARIABLE,
    MonitoringSettings,
    parse_address,
)

Command = Callable[..., Any]
_SECRET_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
_LONGEST_SECRET_FILE = 65_536

_LOG_OPTIONS = (
    click.option(
        "--log-format",
        type=click.Choice(["text", "json"]),
        default="text",
        show_default=True,
        help="The form of log lines on standard error.",
    ),
    click.option(
        "--log-level",
        type=click.Choice(["debug", "info", "warning", "error"]),
        default="info",
        show_default=True,
        help="The least serious log line to write.",
    ),
)
_MONITORING_OPTIONS = (
    click.option(
        "--http",
        metavar="[HOST:]PORT",
        help="Serve the dashboard, /api/state, /metrics and /healthz. A host beyond loopback needs a token.",
    ),
    click.option(
        "--http-token-file",
        type=_SECRET_FILE,
        help=f"A file with the token that every request must bring. Or set {TOKEN_VARIABLE}.",
    ),
    click.option(
        "--webhook-file",
        type=_SECRET_FILE,
        help=f"A file of Telegram, Slack, Discord or other URLs to post alerts to. Or set {WEBHOOK_VARIABLE}.",
    ),
    click.option(
        "--alert-warmup",
        type=click.IntRange(min=0),
        default=MonitoringSettings.alert_warmup,
        show_default=True,
        metavar="N",
        help="No alerts on a symbol's first N returns, while its filter settles.",
    ),
    click.option(
        "--metrics-symbols",
        type=click.IntRange(0, 20_000),
        default=MonitoringSettings.metrics_symbols,
        show_default=True,
        metavar="N",
        help="The most symbols that get series of their own in /metrics.",
    ),
)


def logging_options(command: Command) -> Command:
    """Adds the log options, and sets logging up before the command starts."""

    @functools.wraps(command)
    def with_logging(*arguments: Any, log_format: str, log_level: str, **others: Any) -> Any:
        configure_logging(log_format, log_level)
        return command(*arguments, **others)

    return _with_options(with_logging, _LOG_OPTIONS)


def monitoring_options(command: Command) -> Command:
    """Adds the log options and the rest, which reach the command as `monitoring: MonitoringSettings`."""

    @functools.wraps(command)
    def with_settings(
        *arguments: Any,
        http: str | None,
        http_token_file: Path | None,
        webhook_file: Path | None,
        alert_warmup: int,
        metrics_symbols: int,
        **others: Any,
    ) -> Any:
        host, port = (MonitoringSettings.host, None) if http is None else parse_address(http)
        token = _secret(http_token_file, TOKEN_VARIABLE) or None
        webhooks = tuple(_secret(webhook_file, WEBHOOK_VARIABLE).split())
        settings = MonitoringSettings(port, host, token, webhooks, alert_warmup, metrics_symbols)
        return command(*arguments, monitoring=settings, **others)

    return _with_options(logging_options(with_settings), _MONITORING_OPTIONS)


def _with_options(command: Command, options: tuple[Callable[[Command], Command], ...]) -> Command:
    for option in reversed(options):
        command = option(command)
    return command


def _secret(path: Path | None, variable: str) -> str:
    if path is None:
        return os.environ.get(variable, "").strip()
    with path.open(encoding="utf-8-sig", errors="replace") as file:
        text = file.read(_LONGEST_SECRET_FILE).strip()
    if not text:
        raise InputError(f"{path} is empty")
    return text
