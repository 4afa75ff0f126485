"""Log lines on standard error, for people or as JSON."""

import json
import logging
import sys
from datetime import UTC, datetime

_PACKAGES = ("regime_stream", "regime_connectors")
_STANDARD_FIELDS = {*vars(logging.makeLogRecord({})), "message", "asctime"}


def printable_line(text: str) -> str:
    """Control characters spelled out, so that a feed's text can't steer a terminal or forge a line."""
    return text if text.isprintable() else "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


class _TextFormatter(logging.Formatter):
    """The time, any level but info, and the message."""

    def formatMessage(self, record: logging.LogRecord) -> str:
        level = "" if record.levelno == logging.INFO else f"{record.levelname.lower()}: "
        return f"{_time(record)[:19]}Z {level}{printable_line(record.message)}"


class _JsonFormatter(logging.Formatter):
    """One object a line, with the record's extra fields."""

    def format(self, record: logging.LogRecord) -> str:
        line = {key: value for key, value in vars(record).items() if key not in _STANDARD_FIELDS}
        if record.exc_info:
            line["exception"] = self.formatException(record.exc_info)
        level, message = record.levelname.lower(), record.getMessage()
        fixed = {"time": _time(record), "level": level, "logger": record.name, "message": message}
        return json.dumps(fixed | line | fixed, default=str)


class _StderrHandler(logging.Handler):
    """Writes to whatever standard error is at the time."""

    def emit(self, record: logging.LogRecord) -> None:
        # Looked up each time, since the live table swaps the stream to print above itself.
        try:
            sys.stderr.write(self.format(record) + "\n")
            sys.stderr.flush()
        except (OSError, ValueError):
            self.handleError(record)


def configure_logging(log_format: str = "text", level: str = "info") -> None:
    """Our own loggers speak from `level` up; other libraries and Python's warnings only from warnings up."""
    root = logging.getLogger()
    root.handlers = [handler for handler in root.handlers if not isinstance(handler, _StderrHandler)]
    handler = _StderrHandler()
    handler.setFormatter(_JsonFormatter() if log_format == "json" else _TextFormatter())
    root.addHandler(handler)
    logging.captureWarnings(log_format == "json")
    for package in _PACKAGES:
        logging.getLogger(package).setLevel(level.upper())


def _time(record: logging.LogRecord) -> str:
    moment = datetime.fromtimestamp(record.created, UTC)
    return moment.isoformat(timespec="milliseconds").replace("+00:00", "Z")
