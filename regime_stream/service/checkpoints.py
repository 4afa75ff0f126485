"""The state folder: one SQLite file, changed by whole transactions, that one service holds at a time."""

import os
import sqlite3
import sys
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, BinaryIO
from zlib import crc32

from regime_connectors.errors import ConnectorError, InputError

FORMAT = 1
FILE_NAME = "checkpoint.sqlite"
_APPLICATION_ID = int.from_bytes(b"RgSt")
_LOG_MAGIC = b"\x37\x7f\x06"

# Every row is a key and a body, which ends in a checksum because SQLite checks only its own structure.
_KEYS = {
    "settings": "TEXT",
    "models": "TEXT",
    "symbols": "TEXT",
    "history": "TEXT",
    "outbox": "INTEGER",
    "receipts": "INTEGER",
}
_PUT = {table: f"INSERT OR REPLACE INTO {table} VALUES (?, ?)" for table in _KEYS}


@dataclass
class Changes:
    """One transaction: rows to write or, with no body, to delete; and the last key to trim from a table."""

    rows: list[tuple[str, str | int, bytes | None]] = field(default_factory=list)
    trims: dict[str, int] = field(default_factory=dict)


class Checkpoints:
    """A commit survives the death of the process at once, and a power cut after the next `sync`."""

    def __init__(self, folder: Path) -> None:
        self.path = folder / FILE_NAME
        self._log_path = folder / f"{FILE_NAME}-wal"
        folder.mkdir(parents=True, exist_ok=True)
        self._lock = _lock(folder)
        try:
            with self._reading():
                if not self.path.exists() and not self._log_path.exists():
                    self._create()
                self._check()
                self._db = sqlite3.connect(self.path, isolation_level=None)
                for pragma in ("locking_mode = EXCLUSIVE", "journal_mode = WAL", "synchronous = NORMAL"):
                    self._db.execute(f"PRAGMA {pragma}")
        except BaseException:
            self._lock.close()
            raise
        # Tells this folder's MQTT sessions from those of any other.
        self.token = dict(self.rows("settings"))["token"].decode()

    def rows(self, table: str) -> Iterator[tuple[Any, bytes]]:
        """In the order of their keys."""
        with self._reading():
            for key, body in self._db.execute(f"SELECT key, body FROM {table} ORDER BY key"):
                yield key, body[:-4]

    def commit(self, changes: Changes) -> None:
        execute = self._db.execute
        try:
            execute("BEGIN")
            for table, key, body in changes.rows:
                if body is None:
                    execute(f"DELETE FROM {table} WHERE key = ?", (key,))
                else:
                    execute(_PUT[table], (key, _sealed(body)))
            for table, last in changes.trims.items():
                execute(f"DELETE FROM {table} WHERE key <= ?", (last,))
            execute("COMMIT")
        except sqlite3.Error as error:
            raise ConnectorError(f"{self.path}: can't save the checkpoint: {error}") from None

    def sync(self) -> None:
        """Put every commit so far on the disk. Safe in another thread, since it goes round SQLite."""
        try:
            with self._log_path.open("r+b", buffering=0) as log:
                os.fsync(log.fileno())
        except OSError as error:
            raise ConnectorError(f"{self.path}: can't save the checkpoint: {error.strerror}") from None

    def close(self) -> None:
        self._db.close()
        self._lock.close()

    def damaged(self, cause: object) -> InputError:
        return InputError(
            f"{self.path}: the checkpoint is damaged ({cause}), and has been left as it is. "
            "Restore the folder from a backup, or move it aside to start every symbol afresh"
        )

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            if error.sqlite_errorname.startswith(("SQLITE_CANTOPEN", "SQLITE_READONLY", "SQLITE_BUSY")):
                raise InputError(f"{self.path}: can't open the checkpoint: {error}") from None
            raise self.damaged(error) from None

    def _create(self) -> None:
        """Under another name first, so that a file without its tables always means damage."""
        draft = self.path.with_suffix(".new")
        draft.unlink(missing_ok=True)
        with closing(sqlite3.connect(draft)) as db, db:
            db.execute("BEGIN")
            db.execute(f"PRAGMA application_id = {_APPLICATION_ID}")
            db.execute(f"PRAGMA user_version = {FORMAT}")
            for table, kind in _KEYS.items():
                db.execute(f"CREATE TABLE {table} (key {kind} PRIMARY KEY, body BLOB NOT NULL)")
            db.execute(_PUT["settings"], ("token", _sealed(os.urandom(4).hex().encode())))
        draft.replace(self.path)

    def _check(self) -> None:
        """Read everything once, through a connection that can't write."""
        # SQLite would take an empty file for a new one, and would discard a log that it doesn't recognise.
        if not self.path.exists() or not self.path.stat().st_size:
            raise self.damaged("the file is empty or missing")
        if self._log_path.exists():
            with self._log_path.open("rb") as log:
                if log.read(len(_LOG_MAGIC)) not in (b"", _LOG_MAGIC):
                    raise self.damaged("its write-ahead log is unreadable")
        with closing(sqlite3.connect(f"{self.path.resolve().as_uri()}?mode=ro", uri=True)) as db:
            if db.execute("PRAGMA application_id").fetchone()[0] != _APPLICATION_ID:
                raise self.damaged("it is not one of ours")
            if (version := db.execute("PRAGMA user_version").fetchone()[0]) != FORMAT:
                raise InputError(
                    f"{self.path}: this release reads checkpoint format {FORMAT}, got {version}; "
                    "upgrade regime-stream"
                )
            if (verdict := db.execute("PRAGMA integrity_check(1)").fetchone()[0]) != "ok":
                raise self.damaged(" ".join(verdict.split()))
            for table in _KEYS:
                for key, body in db.execute(f"SELECT key, body FROM {table}"):
                    if not isinstance(body, bytes) or _sealed(body[:-4]) != body:
                        raise self.damaged(f"{key!r} in {table} fails its checksum")


def _sealed(body: bytes) -> bytes:
    return body + crc32(body).to_bytes(4)


def _lock(folder: Path) -> BinaryIO:
    """The system lets go of it however the process ends."""
    file = (folder / "lock").open("ab")
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        file.close()
        raise InputError(f"{folder}: this state folder is in use by another service") from None
    return file
