"""A small file that unpacks past a limit is refused quickly, in a process with capped memory."""

import gzip
import io
import json
import lzma
import subprocess
import sys
import zipfile

import numpy as np
import openpyxl
import pyarrow
import pyarrow.parquet
import pytest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's resource limits")

PACKED = {
    "zeros.csv.gz": "the limit is 1,000,000,000",
    "zeros.csv.xz": "the limit is 1,000,000,000",
    "zeros.zip": "the limit is 1,000,000,000",
    "packed.xlsx.gz": "the limit is 250,000,000",
    "strict-corner.xlsx": "spans more than the limit",
    "texts.xlsx": "the limit is 250,000,000",
    "strict-texts.xlsx": "the limit is 250,000,000",
    "rows.parquet": "the limit is 20,000,000",
    "texts.parquet": "the limit is 1,000,000,000",
}
SCRIPT = """
import json, os, resource, signal, sys
os.environ["ARROW_DEFAULT_MEMORY_POOL"] = "system"  # Its own pool reserves a gigabyte of addresses.
import jaxvol as jv, openpyxl, pyarrow.parquet, python_calamine
jv.read_series
held = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (held + 6 * 10**8,) * 2)
for name in sys.argv[1:]:
    # Ten seconds of the processor's time end the process, however busy the machine is.
    signal.setitimer(signal.ITIMER_PROF, 10)
    try:
        jv.read_series(name)
    except jv.InputError as error:
        print(json.dumps([name, str(error)]), flush=True)
"""
MAIN = b"http://schemas.openxmlformats.org/spreadsheetml/2006/main"
STRICT = b"http://purl.oclc.org/ooxml/spreadsheetml/main"


def zipped(members):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, pieces in members.items():
            with archive.open(name, "w") as member:
                member.writelines(pieces)
    return stream.getvalue()


def workbook(cells, namespace, text="a"):
    """A workbook with these cells, in which "a" stands for a text that is stored once."""
    book, stream = openpyxl.Workbook(), io.BytesIO()
    for place, value in cells.items():
        book.active[place] = value
    book.save(stream)
    with zipfile.ZipFile(stream) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    sheet = "xl/worksheets/sheet1.xml"
    parts[sheet] = parts[sheet].replace(b'"inlineStr"><is><t>a</t></is>', b'"s"><v>0</v>')
    parts["xl/sharedStrings.xml"] = b'<sst xmlns="%s"><si><t>%s</t></si></sst>' % (
        MAIN,
        text.encode(),
    )
    kind = b"application/vnd.openxmlformats-officedocument.spreadsheetml.sharedStrings+xml"
    entry = b'<Override PartName="/xl/sharedStrings.xml" ContentType="%s"/></Types>' % kind
    parts["[Content_Types].xml"] = parts["[Content_Types].xml"].replace(b"</Types>", entry)
    return zipped({name: [data.replace(MAIN, namespace)] for name, data in parts.items()})


def parquet(column):
    stream = io.BytesIO()
    pyarrow.parquet.write_table(pyarrow.table({"x": column}), stream, store_schema=False)
    return stream.getvalue()


@pytest.fixture(scope="module")
def refusals(tmp_path_factory):
    folder, block = tmp_path_factory.mktemp("packed"), bytes(10**7)
    texts = {
        f"{letter}{row}": value
        for row in range(1, 5000)
        for letter, value in zip("AB", [1, "a"], strict=True)
    }
    shared = pyarrow.DictionaryArray.from_arrays(np.zeros(10**6, np.int32), ["a" * 10**5])
    files = {
        "zeros.csv.gz": gzip.compress(block) * 1000,
        "zeros.csv.xz": lzma.compress(block, preset=0) * 1000,
        "zeros.zip": zipped({"zeros.csv": [block] * 101}),
        "packed.xlsx.gz": gzip.compress(zipped({"xl/workbook.xml": [block] * 26})),
        "strict-corner.xlsx": workbook({"A1": 1, "CA1000000": 2}, STRICT),
        "texts.xlsx": workbook(texts, MAIN, "a" * 10**6),
        "strict-texts.xlsx": workbook(texts, STRICT, "a" * 10**6),
        "rows.parquet": parquet(pyarrow.nulls(20_000_001, pyarrow.int8())),
        "texts.parquet": parquet(shared),
    }
    for name, data in files.items():
        assert len(data) < 2 * 10**7
        (folder / name).write_bytes(data)
    command = [sys.executable, "-c", SCRIPT, *files]
    done = subprocess.run(command, capture_output=True, text=True, cwd=folder)
    assert done.returncode == 0, done.stdout + done.stderr
    return dict(map(json.loads, done.stdout.splitlines()))


@pytest.mark.parametrize("name", PACKED)
def test_it_is_refused(refusals, name):
    assert PACKED[name] in refusals[name]
