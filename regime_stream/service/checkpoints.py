"""The state folder: one SQLite file, changed by whole transactions, that one service holds at a time."""

import os
import sqlite3
import sys
import threading
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any, BinaryIO
from zlib import crc32

from regime_connectors.errors import ConnectorError, InputError
from regime_stream.engine.roster import Row

FORMAT = 2  # the first differs only within snapshots and pages of history, whose readers know both
FILE_NAME = "checkpoint.sqlite"
_MARK_NAME = "checkpoint.synced"
_APPLICATION_ID = int.from_bytes(b"RgSt")
_LOG_MAGIC = b"\x37\x7f\x06"
_FAILED_WRITES = (
    "SQLITE_FULL",
    *(f"SQLITE_IOERR_{step}" for step in ("WRITE", "FSYNC", "SHMSIZE", "SHMOPEN")),
)
_PRAGMAS = (
    "locking_mode = EXCLUSIVE",
    "journal_mode = WAL",
    "synchronous = NORMAL",
    # Folding the log in waits for the disk. At the usual 1,000 pages that holds up over 1% of ticks.
    "wal_autocheckpoint = 10000",
)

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


class Checkpoints:
    """A commit survives the death of the process at once, and a power cut after the next `sync`.

    SQLite takes a damaged or missing log for one that ends early, and goes back in time without a word.
    So commits are counted, and a file of its own notes the count that has reached the disk.
    """

    def __init__(self, folder: Path) -> None:
        self.path = folder / FILE_NAME
        self._log_path = folder / f"{FILE_NAME}-wal"
        self._failure: ConnectorError | None = None
        self._marking = threading.Lock()
        folder.mkdir(parents=True, exist_ok=True)
        with ExitStack() as stack, self._reading():
            stack.enter_context(_lock(folder))
            (mark := folder / _MARK_NAME).touch()
            self._mark = stack.enter_context(mark.open("r+b", buffering=0))
            synced = _synced_commits(self._mark.read(64))
            if not (self.path.exists() or self._log_path.exists() or synced):
                self._create()
            self._check(synced)
            self._db = stack.enter_context(closing(sqlite3.connect(self.path, isolation_level=None)))
            for pragma in _PRAGMAS:
                self._db.execute(f"PRAGMA {pragma}")
            self._commits = _commits_in(self._db)
            self._outdated = self._db.execute("PRAGMA user_version").fetchone()[0] < FORMAT
            # Tells this folder's sessions on brokers from those of any other.
            self.token = dict(self.rows("settings"))["token"].decode()
            self.sync()  # a killed service's last commits are about to be acted on
            self._opened = stack.pop_all()

    def rows(self, table: str) -> Iterator[tuple[Any, bytes]]:
        """In the order of their keys."""
        with self._reading():
            for key, body in self._db.execute(f"SELECT key, body FROM {table} ORDER BY key"):
                yield key, body[:-4]

    def commit(self, rows: Iterable[Row], trims: Mapping[str, int] | None = None) -> None:
        """One transaction. `trims` gives, for some tables, the last key to delete."""
        execute = self._db.execute
        with self._saving():
            execute("BEGIN")
            if self._outdated:
                execute(f"PRAGMA user_version = {FORMAT}")
                self._outdated = False
            execute(_PUT["settings"], ("commits", _sealed((self._commits + 1).to_bytes(8))))
            for table, key, body in rows:
                if body is None:
                    execute(f"DELETE FROM {table} WHERE key = ?", (key,))
                else:
                    execute(_PUT[table], (key, _sealed(body)))
            for table, last in (trims or {}).items():
                execute(f"DELETE FROM {table} WHERE key <= ?", (last,))
            execute("COMMIT")
        self._commits += 1

    def sync(self) -> None:
        """Put every commit so far on the disk. Safe in another thread, since it goes round SQLite."""
        commits = self._commits
        with self._saving(), self._log_path.open("r+b", buffering=0) as log:
            os.fsync(log.fileno())
            with self._marking:
                self._mark.seek(0)
                self._mark.write(_sealed(commits.to_bytes(8)))

    def close(self) -> None:
        self._opened.close()

    def damaged(self, cause: object) -> InputError:
        return InputError(
            f"{self.path}: the checkpoint is damaged ({cause}), and has been left as it is. "
            "Restore the folder from a backup, or move it aside to start every symbol afresh"
        )

    @contextmanager
    def _saving(self) -> Iterator[None]:
        """After one failure nothing is saved: the service's memory holds what the checkpoint has missed."""
        if self._failure:
            raise self._failure
        try:
            yield
        except (sqlite3.Error, OSError) as error:
            cause = getattr(error, "strerror", error)
            self._failure = ConnectorError(f"{self.path}: can't save the checkpoint: {cause}")
            raise self._failure from None

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            if error.sqlite_errorname.startswith(("SQLITE_CANTOPEN", "SQLITE_READONLY", "SQLITE_BUSY")):
                raise InputError(f"{self.path}: can't open the checkpoint: {error}") from None
            if error.sqlite_errorname in _FAILED_WRITES:
                raise ConnectorError(f"{self.path}: can't save the checkpoint: {error}") from None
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

    def _check(self, synced: int) -> None:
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
            if not 1 <= (version := db.execute("PRAGMA user_version").fetchone()[0]) <= FORMAT:
                raise InputError(
                    f"{self.path}: this release reads checkpoint formats up to {FORMAT}, got {version}; "
                    "upgrade regime-stream"
                )
            if (verdict := db.execute("PRAGMA integrity_check(1)").fetchone()[0]) != "ok":
                raise self.damaged(" ".join(verdict.split()))
            for table in _KEYS:
                for key, body in db.execute(f"SELECT key, body FROM {table}"):
                    if not isinstance(body, bytes) or _sealed(body[:-4]) != body:
                        raise self.damaged(f"{key!r} in {table} fails its checksum")
            if (missing := synced - _commits_in(db)) > 0:
                raise self.damaged(f"its last {missing:,} commits are missing from {self._log_path.name}")


def _commits_in(db: sqlite3.Connection) -> int:
    row = db.execute("SELECT body FROM settings WHERE key = 'commits'").fetchone()
    return int.from_bytes(row[0][:-4]) if row else 0


def _synced_commits(mark: bytes) -> int:
    """The mark itself is never flushed, so a power cut may leave it behind or unreadable."""
    return int.from_bytes(mark[:-4]) if _sealed(mark[:-4]) == mark else 0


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
