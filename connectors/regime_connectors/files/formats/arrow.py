"""Parquet and Feather files."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import IO, Any

from regime_connectors.errors import InputError
from regime_connectors.files.formats.streams import TableStream, stream_of

ARROW_FORMATS = {b"PAR1": "Parquet", b"ARROW1": "Feather"}
_BATCH_CELLS = 200_000
_KEPT_BATCHES = 3


def arrow_stream(packed: TableStream, file: IO[bytes], form: str) -> TableStream:
    try:
        import pyarrow.csv
        import pyarrow.ipc
        import pyarrow.parquet
    except ImportError as error:
        raise InputError(
            f"{packed.name} is {form}; to read it, run `pip install '.[parquet]'` in regime-stream's folder"
        ) from error

    @contextmanager
    def reading() -> Iterator[None]:
        try:
            yield
        except (pyarrow.ArrowException, OSError, ValueError) as error:
            raise InputError(f"{packed.name} can't be read as {form}: {error}") from error

    with reading():
        table = pyarrow.parquet.ParquetFile(file) if form == "Parquet" else pyarrow.ipc.open_file(file)
        schema = table.schema_arrow if form == "Parquet" else table.schema
        flat = [field for field in schema if not (field.type.num_fields or "binary" in str(field.type))]
        names = [field.name for field in flat]
        zones = [field.type.tz for field in flat if pyarrow.types.is_timestamp(field.type)]
    step = _BATCH_CELLS // max(len(flat), 1) + 100

    def batches() -> Iterator[Any]:
        if form == "Parquet":
            yield from table.iter_batches(step, columns=names, use_threads=False)
            return
        for batch in map(table.get_batch, range(table.num_record_batches)):
            batch.validate(full=True)  # a damaged one would otherwise be read out of bounds
            yield from (batch.select(names).slice(start, step) for start in range(0, len(batch), step))

    top: dict[int, bytes] = {}  # it is read once for the layout and again for the rows

    def pieces() -> Iterator[bytes]:
        with reading():
            for number, batch in enumerate(batches()):
                if not (piece := top.get(number)):
                    text = io.BytesIO()
                    pyarrow.csv.write_csv(batch, text, pyarrow.csv.WriteOptions(include_header=not number))
                    piece = text.getvalue()
                if number < _KEPT_BATCHES:
                    top[number] = piece
                yield piece

    return replace(packed, open=lambda: stream_of(pieces()), zone=next(filter(None, zones), None))
