"""Time and peak memory of reading a file, beside pandas: ``files [--quick | rows ...]``.

pandas is told the file's delimiter, marks and date format, and must read the same series.
Each reading has a process of its own, so that its peak is its own. The peak that importing
leaves behind hides some of a small file's memory.
"""

import gzip
import multiprocessing
import os
import sys
import tempfile
import time
from collections.abc import Mapping
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import jaxvol as jv
from experiments.benchmarks.timing import peak_memory
from jaxvol.io.files.unpacking import MAX_BYTES

SIZES = (50_000, 500_000, 5_000_000)
_ISO = {"date_format": "ISO8601"}


class Form(NamedTuple):
    """A way to write prices: the header, a line, the marks that replace Python's, and more.

    ``options`` are what pandas must be told, and ``tickers`` is how many series take turns.
    """

    header: str
    line: str
    options: dict[str, str]
    marks: Mapping[int, int] = {}
    tickers: int = 1


FORMS = {
    "plain": Form("Date,Close", "{0}-{1}-{2} {3},{4:.2f}", _ISO),
    "continental": Form(
        "Date;Close",
        "{2}/{1}/{0} {3};{4:,.2f}",
        {"sep": ";", "decimal": ",", "thousands": ".", "date_format": "%d/%m/%Y %H:%M"},
        str.maketrans(".,", ",."),
    ),
    "gzip": Form("Date,Close", "{0}-{1}-{2} {3},{4:.2f}", _ISO | {"compression": "gzip"}),
    "long": Form("Date,Close,Ticker", "{0}-{1}-{2} {3},{4:.2f},S{5:03}", _ISO, tickers=500),
    "parquet": Form("Date,Close", "{0}-{1}-{2} {3},{4:.2f}", _ISO),
}


def write(path: Path, name: str, rows: int) -> None:
    """Write prices a minute apart, in pieces."""
    form, rng = FORMS[name], np.random.default_rng(0)
    with gzip.open(path, "wt", 1) if name == "gzip" else path.open("w") as stream:
        stream.write(form.header + "\n")
        for start in range(0, rows, 50_000):
            minutes, tickers = np.divmod(np.arange(start, min(start + 50_000, rows)), form.tickers)
            stamps = (np.datetime64("2010-01-13T00:00") + minutes).astype(str).tolist()
            prices = rng.uniform(500, 5000, len(stamps)).tolist()
            text = "".join(
                form.line.format(t[:4], t[5:7], t[8:10], t[11:], price, ticker) + "\n"
                for t, price, ticker in zip(stamps, prices, tickers.tolist(), strict=True)
            )
            stream.write(text.translate(form.marks))
    if name == "parquet":
        pd.read_csv(path, index_col=0, parse_dates=True).to_parquet(path)


def measure(path: Path, name: str, ours: bool) -> tuple[float, int, int]:
    """Processor seconds, the bytes added to the peak, and a hash of the dates and values."""
    read = jv.read_file
    before, began = peak_memory(), time.process_time()
    if ours:
        frame = read(path, all_columns=True).frame
    elif name == "parquet":
        frame = pd.read_parquet(path)
    else:
        frame = pd.read_csv(path, index_col=0, parse_dates=True, **FORMS[name].options)
        if name == "long":
            frame = frame.pivot(columns="Ticker", values="Close")
    seconds, size = time.process_time() - began, peak_memory() - before
    frame.index = frame.index.as_unit("s")
    return seconds, size, int(pd.util.hash_pandas_object(frame).sum())


def main(sizes: tuple[int, ...]) -> None:
    """Measure these sizes, and the refusal of a file past the limit."""
    spawn = multiprocessing.get_context("spawn")
    with (
        tempfile.TemporaryDirectory() as folder,
        ProcessPoolExecutor(1, spawn, max_tasks_per_child=1) as pool,
    ):
        path = Path(folder, "prices.csv")
        for form in FORMS:
            print(form)
            for rows in sizes:
                pool.submit(write, path, form, rows).result()
                seconds, size, ours = pool.submit(measure, path, form, True).result()
                peer_seconds, peer_size, theirs = pool.submit(measure, path, form, False).result()
                if ours != theirs:
                    raise SystemExit("pandas read other numbers or dates.")
                print(
                    f"  {rows:>9,} rows, {path.stat().st_size / 1e6:3.0f} MB: {seconds:5.2f} s, "
                    f"{seconds / rows * 1e6:.1f} µs and {size / rows:3.0f} bytes a row; "
                    f"pandas takes {peer_seconds / seconds:.2f} times as long, "
                    f"and {peer_size / rows:3.0f} bytes a row",
                    flush=True,
                )
        os.truncate(path, MAX_BYTES + 1)
        began = time.perf_counter()
        try:
            jv.read_series(path)
        except jv.InputError:
            print(f"past the limit: refused in {(time.perf_counter() - began) * 1e3:.2f} ms")


if __name__ == "__main__":
    main((2000,) if sys.argv[1:] == ["--quick"] else tuple(map(int, sys.argv[1:])) or SIZES)
