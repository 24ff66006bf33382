"""Files that earlier code wrote. They are never regenerated: add new ones instead."""

import hashlib
import json

import pytest

import fecstream
from fecstream.in_process import Local
from support import ROOT, flipped

FOLDER = ROOT / "tests/golden"
ENTRIES = json.loads((FOLDER / "index.json").read_text())


def content(entry):
    """One part for each stretch between flushes."""
    return [hashlib.shake_128(str(size).encode()).digest(size) for size in entry["parts"]]


def encoded(entry):
    chunks = [chunk for part in content(entry) for chunk in (fecstream.FLUSH, part)]
    return Local().encode_stream(chunks, entry["pipeline"], raw=entry.get("raw", False)).read()


@pytest.mark.parametrize("name", ENTRIES)
def test_stored_data_still_opens(name):
    entry, blob = ENTRIES[name], (FOLDER / name).read_bytes()
    data, raw = b"".join(content(entry)), entry.get("raw", False)
    recovered, report = fecstream.recover(blob, entry["pipeline"] if raw else None, raw=raw)
    assert (recovered, report.status) == (data, "clean")
    if not raw:
        assert fecstream.decode(flipped(blob, [len(blob) // 3], 1)) == data


@pytest.mark.parametrize("name", ENTRIES)
def test_every_back_end_writes_the_same_bytes(name):
    assert encoded(ENTRIES[name]) == (FOLDER / name).read_bytes()
