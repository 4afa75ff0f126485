import functools
from pathlib import Path
from typing import Any

import click

from regime_connectors.files.options import ReadOptions
from regime_stream.cli.help import GroupedCommand
from regime_stream.cli.options.fitting import fitting_options
from regime_stream.cli.options.kafka import kafka_options
from regime_stream.cli.options.monitoring import monitoring_options
from regime_stream.cli.options.reading import reading_options
from regime_stream.cli.options.service import service_options
from regime_stream.cli.options.settings_file import configurable
from regime_stream.cli.options.tracking import model_option, tracking_options
from regime_stream.monitoring.settings import MonitoringSettings
from regime_stream.service.settings import ServiceSettings


@configurable
@click.command("run", cls=GroupedCommand, short_help="Run the streaming service.")
@click.option(
    "--source",
    "sources",
    multiple=True,
    required=True,
    metavar="S",
    help="A file, -, mqtt://HOST:PORT/ticks, kafka://HOST:PORT/ticks, or a venue such as binance:BTCUSDT,ETHUSDT.",
)
@click.option(
    "--sink",
    "sinks",
    multiple=True,
    required=True,
    metavar="S",
    help="mqtt://HOST:PORT/regime, kafka://HOST:PORT/regime, a .jsonl file, or - for standard output.",
)
@model_option
@click.option(
    "--speed",
    type=click.FloatRange(0, min_open=True),
    metavar="N",
    help="Replay files N times as fast as real time. [default: flat out]",
)
@click.option("--follow", is_flag=True, help="Keep reading a file as it grows or is replaced.")
@service_options
@tracking_options
@monitoring_options
@fitting_options
@reading_options
@kafka_options
def command(
    sources: tuple[str, ...],
    sinks: tuple[str, ...],
    model_path: Path | None,
    speed: float | None,
    follow: bool,
    monitoring: MonitoringSettings,
    reading: ReadOptions,
    kafka_options: dict[str, str],
    **settings: Any,
) -> None:
    """Filter ticks from every --source, and publish each symbol's regime to every --sink.

    Both may be repeated, and mqtts:// is TLS. With no --model, each symbol is fitted on a venue's recent
    candles or on its first observations. On files it ends once the last message is delivered; otherwise
    SIGTERM or Ctrl+C ends it cleanly.
    """
    from regime_connectors.kafka import carries_ticks
    from regime_stream.service.endpoints import Endpoints
    from regime_stream.service.signals import run_until_signalled

    service = ServiceSettings(**settings)
    if reading.symbol in service.tracking.baskets:
        raise click.UsageError("A run publishes a basket's members too, so leave out --symbol.")
    endpoints = Endpoints(sources, sinks, reading, speed, follow, kafka_options)
    if any(map(carries_ticks, sinks)):
        from regime_stream.service.forwarding import forward

        if model_path or service != ServiceSettings(service.name, service.state_dir):
            raise click.UsageError(
                "A run that forwards ticks to Kafka filters nothing, so give --model, --bar and the like "
                "to `regime-stream cluster` instead."
            )
        run_until_signalled(functools.partial(forward, endpoints, service, monitoring))
    else:
        from regime_stream.service.assembly import run_service

        run_until_signalled(functools.partial(run_service, endpoints, model_path, service, monitoring))
