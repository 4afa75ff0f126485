from pathlib import Path
from typing import Any

import click

from regime_connectors.kafka import require_extra
from regime_stream.cli.help import GroupedCommand
from regime_stream.cli.options.kafka import kafka_options
from regime_stream.cli.options.monitoring import logging_options
from regime_stream.cli.options.service import symbol_options
from regime_stream.cli.options.settings_file import configurable
from regime_stream.cli.options.tracking import model_option, tracking_options
from regime_stream.engine.settings import EngineSettings


@configurable
@click.command("cluster", cls=GroupedCommand, short_help="Run one worker of a Kafka consumer group.")
@click.option("--broker", required=True, metavar="HOST:PORT", help="Kafka brokers, with commas between them.")
@model_option
@click.option(
    "--state-dir",
    type=click.Path(file_okay=False, path_type=Path),
    metavar="DIR",
    help="Keep a copy of the state here, so that a restart needn't read it all from Kafka.",
)
@click.option("--ticks-topic", default="ticks", show_default=True, metavar="T", help="The topic to read.")
@click.option("--regime-topic", default="regime", show_default=True, metavar="T", help="The topic to write.")
@symbol_options
@tracking_options
@kafka_options
@logging_options
def command(
    broker: str,
    model_path: Path | None,
    state_dir: Path | None,
    ticks_topic: str,
    regime_topic: str,
    kafka_options: dict[str, str],
    **settings: Any,
) -> None:
    """Filter this worker's share of the symbols on a Kafka topic, as `run` would. Needs the extra `kafka`.

    Start as many as the topic has partitions, on any machines, all with the same --model and --bar. When one
    stops or dies, the others take over its symbols and their state. SIGTERM or Ctrl+C ends it cleanly.
    """
    require_extra()
    if model_path is None:
        raise click.UsageError(
            "Missing option '--model': workers don't fit, so run `regime-stream fit` first."
        )
    if settings["tracking"].basket:
        raise click.UsageError(
            "--basket needs all its members in one process, so give it to `regime-stream run`."
        )
    from regime_stream.cluster.application import run_worker

    run_worker(
        broker, model_path, EngineSettings(**settings), state_dir, kafka_options, ticks_topic, regime_topic
    )
