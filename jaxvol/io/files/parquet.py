"""The columns of a Parquet file, as the text that a CSV file would hold."""

import json
import re
from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxvol.errors import InputError, needs_extra
from jaxvol.io.files.cells import JOINT
from jaxvol.io.files.grid import Grid, named_grid
from jaxvol.io.files.header import Header, field_and_ticker
from jaxvol.io.files.text import MAX_LINES
from jaxvol.io.files.unpacking import MAX_BYTES

if TYPE_CHECKING:
    import pyarrow

PARQUET = b"PAR1\x15"
_ROWS_AT_ONCE = 2**16
_NO_CELLS = r"(large_|fixed_size_)?(list|struct|map|binary|duration)"
# How pandas names a column that has two levels: ('Close', 'AAPL').
_TWO_LEVELS = re.compile(r"\('([^']*)', '([^']*)'\)")


def parquet_grid(data: bytes) -> Grid:
    """Read the bytes of a Parquet file into named columns. A row's "line" is its number from 1."""
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError:
        raise InputError(needs_extra("Reading Parquet", "parquet", "pyarrow")) from None
    try:
        layout = pyarrow.parquet.ParquetFile(pyarrow.BufferReader(data))
        names = _names(layout.schema_arrow)
        size = _check_size(layout.metadata)
        # A text that many rows share stays one text until its total length has been checked.
        file = pyarrow.parquet.ParquetFile(pyarrow.BufferReader(data), read_dictionary=names)
        pieces: list[list[str]] = [[] for _ in names]
        for batch in file.iter_batches(_ROWS_AT_ONCE, columns=names, use_threads=False):
            size += sum(map(_shared_text_size, batch.columns))
            _check_unpacked(size)
            for piece, name in zip(pieces, names, strict=True):
                piece.append(_as_text(batch.column(name), batch.schema.field(name)))
    except (InputError, MemoryError):
        raise
    except (pyarrow.ArrowException, OSError, ValueError, KeyError) as error:
        reason = " ".join(str(error).split())[:100]
        raise InputError(f"The Parquet file cannot be read ({reason}). Save it again.") from None
    if not names or not layout.metadata.num_rows:
        raise InputError("The file has no rows of data.")
    texts = [JOINT.join(pieces.pop(0)) for _ in names]
    return named_grid(_header(names), texts, np.arange(1, layout.metadata.num_rows + 1))


def _names(schema: "pyarrow.Schema") -> list[str]:
    """Return the names of the columns of numbers, dates or texts, with pandas' index first."""
    index = (schema.pandas_metadata or {}).get("index_columns", [])
    flat = [field.name for field in schema if not re.match(_NO_CELLS, str(field.type))]
    return sorted(flat, key=lambda name: name not in index)


def _header(names: list[str]) -> Header:
    """Return the header that a CSV file of the same table would have."""
    names = ["" if re.fullmatch(r"__index_level_\d+__", name) else name for name in names]
    pairs = [_TWO_LEVELS.fullmatch(name) for name in names]
    levels = ([pair[level] if pair else "" for pair in pairs] for level in (1, 2))
    labels, tickers = field_and_ticker(*levels)
    both = zip(pairs, labels, tickers, names, strict=True)
    columns = [
        (name, "") if not pair else (label, ticker) if label else (ticker, "")
        for pair, label, ticker, name in both
    ]
    return Header([label for label, _ in columns], [ticker for _, ticker in columns])


def _check_size(metadata: "pyarrow.parquet.FileMetaData") -> int:
    """Refuse a file that says it is past a limit, and return the bytes that it unpacks to."""
    groups = list(map(metadata.row_group, range(metadata.num_row_groups)))
    rows = max(metadata.num_rows, sum(group.num_rows for group in groups))
    if rows > MAX_LINES:
        raise InputError(f"The file has {rows:,} rows, and the limit is {MAX_LINES:,}. Split it.")
    size = max(8 * rows * metadata.num_columns, sum(group.total_byte_size for group in groups))
    _check_unpacked(size)
    return int(size)


def _check_unpacked(size: int) -> None:
    if size > MAX_BYTES:
        raise InputError(
            f"The file unpacks to at least {size:,} bytes, and the limit is {MAX_BYTES:,}. Split "
            "it, or keep only the columns that you need."
        )


def _shared_text_size(array: "pyarrow.Array") -> int:
    """Return the bytes that a column of shared texts takes once each row has its own."""
    import pyarrow
    import pyarrow.compute

    if not pyarrow.types.is_dictionary(array.type):
        return 0
    lengths = pyarrow.compute.binary_length(array.dictionary.cast(pyarrow.large_string()))
    return int(pyarrow.compute.sum(lengths.take(array.indices)).as_py() or 0)


def _frequency(field: "pyarrow.Field") -> str | None:
    """Return the frequency of a column of pandas' periods, which are stored as counts, or None."""
    # Arrow knows the type only in a process in which pandas has already used it.
    stored = (field.metadata or {}).get(b"ARROW:extension:metadata") or b"{}"
    is_period = (field.metadata or {}).get(b"ARROW:extension:name") == b"pandas.period"
    return str(json.loads(stored)["freq"]) if is_period else getattr(field.type, "freq", None)


def _as_text(array: "pyarrow.Array", field: "pyarrow.Field") -> str:
    """Join the values of a column as cells that read back exactly."""
    import pyarrow

    if frequency := _frequency(field):
        counts = getattr(array, "storage", array).fill_null(pd.NaT.value).to_numpy()
        array = pyarrow.array(pd.PeriodIndex.from_ordinals(counts, freq=frequency).to_timestamp())
    if pyarrow.types.is_floating(array.type):
        array = array.cast(pyarrow.float64())
        with suppress(pyarrow.ArrowInvalid):  # Whole numbers may be dates, and need all digits.
            array = array.cast(pyarrow.int64())
    text = JOINT.join(array.cast(pyarrow.large_string()).fill_null("").to_pylist())
    if text.count(JOINT) >= len(array):
        raise InputError(f"The column {field.name!r} holds a zero byte. Leave it out of the file.")
    if pyarrow.types.is_floating(array.type) or pyarrow.types.is_decimal(array.type):
        # 1.234 becomes 1.2340, in which the point cannot be taken for one of thousands.
        return re.sub(r"(?<=\.\d{3})(?=\0|$)", "0", text)
    return text
