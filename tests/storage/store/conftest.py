import os

import pytest

from fecstream_codecs.formats.store import placing
from trees import Site


@pytest.fixture(autouse=True)
def _no_waiting_for_the_disk(monkeypatch):
    """Nothing here cuts the power."""
    monkeypatch.setattr(os, "fsync", lambda file: None)


@pytest.fixture
def site(tmp_path, monkeypatch):
    """With pieces of 1 KiB, a megabyte lies in as many volumes as a gigabyte otherwise would."""
    monkeypatch.setattr(placing, "PIECE_SIZE", 1024)
    return Site(tmp_path)
