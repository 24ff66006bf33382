"""The fast ways through a store give what the plain ways do."""

import errno
import os
import threading
from pathlib import Path

import numpy as np
import pytest

from fecstream import file_calls
from fecstream.storage.store import reading, volumes
from fecstream_codecs.formats.sidecar import index
from fecstream_codecs.formats.store.mender import VolumeMender
from fecstream_codecs.formats.store.volume import Spliced
from fecstream_codecs.formats.stripe import StripeCode
from stored import fail_reads, hole, rot
from support import random_bytes
from trees import outcomes, state


@pytest.fixture
def site(site, monkeypatch):
    """In two volumes, whose pieces count as large. All those of `same` are alike."""
    monkeypatch.setattr(reading, "_WORTH_THREADS", 0)
    site.even(folders=4, files=20, size=4321).edit("same", random_bytes(1024) * 8)
    return site


def told(results):
    return [(r.path, r.outcome, r.margin, r.verdict(), r.damage) for r in results]


def test_a_sound_volume_is_not_held_in_memory(site, monkeypatch):
    site.protect(), monkeypatch.delattr(volumes, "Examination")
    assert outcomes(site.verify()) == {"clean": 81}
    assert outcomes(site.verify("d01")) == {"clean": 20}


HARMS = {
    "rot": lambda site, _: rot(site / "d03/f19", hole(4320, 1, noise=True)),
    "a repeated piece is cut": lambda site, _: rot(site / "same", lambda data: data[:-100]),
    "a deletion": lambda site, _: (site / "d01/f1").unlink(),
    "a bad sector": lambda site, patch: fail_reads(patch, site / "d02/f2", 4096, 4097),
    "rot in parity": lambda site, _: rot(site.volumes()[0], hole(15_000, 8, noise=True)),
    "rot in an index": lambda site, _: rot(site.volumes()[0], hole(300, 8, noise=True)),
    "longer parity": lambda site, _: rot(site.volumes()[0], lambda data: data + b"\0"),
    "a bad sector in parity": lambda site, patch: fail_reads(patch, site.volumes()[0], 9000, 9001),
    "no parity": lambda site, _: site.volumes()[0].unlink(),
}


@pytest.mark.parametrize("harm", HARMS)
def test_skimming_overlooks_nothing(site, monkeypatch, harm):
    site.protect(), HARMS[harm](site, monkeypatch)
    found = site.verify()
    assert site.odd(found)
    monkeypatch.setattr(volumes.Check, "_skim", lambda _: None)
    assert told(found) == told(site.verify())


@pytest.mark.parametrize("gone", [1, 7, 20])
def test_columns_that_only_lack_blocks_are_judged_like_any_other(site, monkeypatch, gone):
    site.protect()
    for number in range(gone):
        (site / f"d01/f{number}").unlink()
    rot(site / "d02/f3", hole(5, 3, noise=True))
    found = site.verify()
    assert site.odd(found)["d01/f0"] == ("lost" if gone == 20 else "missing")
    monkeypatch.setattr(VolumeMender, "_plain_columns", lambda _, t: np.zeros(t.shape[1], bool))
    assert told(found) == told(site.verify())


def test_what_the_last_volume_left_in_memory_changes_nothing(site, monkeypatch):
    """Zeros cost no parity, whether they are cut off or gone."""
    site.edit("zeros", bytes(9000)), site.protect(), (site / "zeros").unlink()
    rot(site / "d02/f3", lambda data: data[:-100])
    monkeypatch.setattr(reading.VolumeMemory, "take", lambda _, size: np.zeros(size, np.uint8))
    found = site.verify()
    monkeypatch.setattr(reading.VolumeMemory, "take", lambda _, size: np.full(size, 7, np.uint8))
    assert told(found) == told(site.verify())


def test_words_that_are_decoded_wrongly_spoil_no_right_piece(site, monkeypatch):
    """Those share blocks with lost pieces, and the update codes them again from memory."""
    site.protect()
    for path in site.tree.glob("d*/f*[02468]"):
        rot(path, hole(0, 4321, noise=True))
    with monkeypatch.context() as patch:
        patch.setattr(StripeCode, "correct", lambda _, rows, erased: rows.fill(7))
        site.edit("d00/f1", b"edited"), site.update()
    whole = state(site.tree)
    for path in site.tree.glob("d02/f*3"):
        path.unlink()
    site.repair()
    assert state(site.tree) == whole


def test_an_intact_index_is_not_searched_for(monkeypatch):
    """This one is as long as a full volume's."""
    blank = index.Index.blank(index.Grid.plan(256 * 1024**2, 0.3), 0)
    stored = index.SidecarLayout(blank, blank.copy_size())
    parity = np.zeros(stored.size, np.uint8)
    parity[: stored.copy_size] = np.frombuffer(blank.encode(0), np.uint8)
    monkeypatch.setattr(index, "_rows_that_fit", lambda *_: 1)
    monkeypatch.delattr(index, "search_groups")
    assert index.read_index(Spliced([parity])).pristine


@pytest.mark.parametrize("failing", [0, 1])
def test_no_manifest_names_a_volume_that_failed_to_sync(site, monkeypatch, failing):
    site.protect()
    before, synced = state(site.store), []

    def sync(file):
        if threading.current_thread().name.startswith("fecstream-sync"):
            synced.append(file)
            if len(synced) == 2 * failing + 1:  # Its folder is synced after each volume.
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(file_calls, "sync", sync)
    assert outcomes(site.update(overhead=0.3)) == {"error": 1}
    assert state(site.store) == before


def test_every_volume_has_its_name_before_the_manifest_does(site, monkeypatch):
    site.protect()
    names, replace = [], file_calls.replace
    monkeypatch.setattr(
        file_calls, "replace", lambda old, new: (replace(old, new), names.append(Path(new).suffix))
    )
    site.update(overhead=0.3)
    assert names == [".volume"] * 2 + [".fec"] * 3
