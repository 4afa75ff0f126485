"""Setting up and running one worker."""

import contextlib
import logging
import tempfile
from collections.abc import Mapping
from pathlib import Path

from quixstreams import Application
from quixstreams.exceptions import QuixException

from regime_connectors.errors import ConnectorError, InputError
from regime_connectors.kafka.address import check_brokers, check_topic, result_topics
from regime_connectors.kafka.client import PRODUCER_SETTINGS, Brokers, describe, kafka
from regime_connectors.streams import Link
from regime_stream.cluster.catching_up import Horizons
from regime_stream.cluster.results import Results
from regime_stream.cluster.worker import BEAT_SECONDS, Worker
from regime_stream.engine.settings import EngineSettings
from regime_stream.tracking.model_files import ModelFiles
from regime_stream.tracking.policy import FitPolicy

log = logging.getLogger(__name__)

GROUP = "regime-stream"
CHECKPOINT_SECONDS = 2.0
# librdkafka's 45 s is how long a dead worker's symbols would wait for another.
_CONSUMER_SETTINGS = {"session.timeout.ms": 10_000}


def run_worker(
    servers: str,
    model_path: Path,
    settings: EngineSettings,
    state_dir: Path | None,
    options: Mapping[str, str],
    ticks_topic: str = "ticks",
    regime_topic: str = "regime",
) -> None:
    """Until SIGTERM or Ctrl+C."""
    servers, outputs = check_brokers(servers), result_topics(check_topic(regime_topic))
    if check_topic(ticks_topic) in outputs.values():
        raise InputError(
            f"{ticks_topic} is also an output topic, so the workers would read their own results"
        )
    models = ModelFiles(model_path)
    FitPolicy(tracking=settings.tracking).vet_given(models)
    with contextlib.ExitStack() as stack:
        brokers = stack.enter_context(contextlib.closing(Brokers(servers, options, Link("source"))))
        brokers.prepare([ticks_topic, *outputs.values()])
        # The changelog topic holds the state that counts; a folder only saves reading it all again.
        folder = state_dir or Path(stack.enter_context(tempfile.TemporaryDirectory(prefix=f"{GROUP}-")))
        folder.mkdir(parents=True, exist_ok=True)
        try:
            app = make_application(servers, options, folder)
            ticks = app.topic(ticks_topic, value_deserializer="bytes")
            horizons = Horizons(brokers.admin, ticks_topic)
            Worker(app.dataframe(ticks), Results(brokers, outputs), horizons, settings, models)
            log.info("joining the group %s at kafka://%s", app.config.consumer_group, servers)
            app.run()
        except (QuixException, kafka.KafkaException) as error:
            raise ConnectorError(f"kafka://{servers}: {describe(error)}") from error


def make_application(servers: str, options: Mapping[str, str], state_dir: Path) -> Application:
    for client in ("kafka.consumer", "kafka.producer", "models.topics.admin"):
        logging.getLogger(f"quixstreams.{client}").addFilter(_is_news)
    others = dict(options)
    return Application(
        servers,
        consumer_group=check_topic(others.pop("group.id", GROUP)),  # it becomes part of the changelog's name
        auto_offset_reset="latest"
        if others.pop("auto.offset.reset", "") in ("latest", "largest", "end")
        else "earliest",
        commit_interval=CHECKPOINT_SECONDS,
        consumer_poll_timeout=BEAT_SECONDS / 2,
        consumer_extra_config={**_CONSUMER_SETTINGS, **others},
        producer_extra_config={**PRODUCER_SETTINGS, **others},
        state_dir=state_dir,
        loglevel=None,
        # Quix's own default would delete every tracker when ticks have expired unread.
        auto_recover_from_source_offset_out_of_range=False,
        # A failure ends the worker with a message of ours, and needs no traceback before it.
        on_processing_error=lambda *_: False,
    )


def _is_news(record: logging.LogRecord) -> bool:
    """One set of options serves the consumer and the producer, and each would warn of the other's."""
    return not record.getMessage().startswith("CONFWARN")
