"""Coding a volume anew. Like a check, this job can be sent to a cluster and run twice."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fecstream.storage.places.sources import FileWriter
from fecstream.storage.store.folder import StoreFolder
from fecstream.storage.store.reading import Loaded, Reads, VolumeMemory
from fecstream.storage.store.syncing import Syncer
from fecstream.storage.store.volumes import Examination, Findings, StoredVolume
from fecstream_codecs.base.buffers import EMPTY, Mask, Numbers
from fecstream_codecs.formats.store.api import Spliced, Volume, placing

# With this overhead, a volume can be rebuilt from its parity alone.
_AMPLE = 1.0


class Recoded(NamedTuple):
    findings: Findings
    """On the old volume."""
    volumes: list[tuple[Volume, Numbers]]
    """Each new volume, and which of the job's pieces it has. It lacks those beyond repair."""
    errors: dict[int, OSError]
    """By the job's numbers, those of the new pieces."""


@dataclass(frozen=True)
class Recode:
    """Code what stays of an old volume, if there is one, together with some new pieces."""

    stored: StoredVolume | None
    dropped: Mask
    """The members that get patches for the history."""
    patched: Mask
    """Those, and the others that get patches if they are wrong."""
    origins: Numbers
    """For each piece, its number in the old volume, or -1 for the next that is `fresh`."""
    fresh: Reads
    folder: StoreFolder
    overhead: float
    piece_size: int
    threads: int
    syncer: Syncer | None
    """Without one, each new volume is on its disk when the job ends."""

    def __call__(self, memory: VolumeMemory | None) -> Recoded:
        pieces = _Pieces(self, memory)
        coded, volumes = np.flatnonzero(pieces.is_right), list[tuple[Volume, Numbers]]()
        for share in placing.split(pieces.sizes[coded], self.piece_size):
            volumes += pieces.code(coded[share], self.overhead)
        if self.stored and any(volume.name == self.stored.volume.name for volume, _ in volumes):
            pieces.findings.is_renewed = True
        is_unharmed = self.dropped[list(pieces.findings.flaws)].all()
        if len(coded) and is_unharmed and not pieces.findings.parity_damage:
            pieces.findings.load = 0.0  # What took up the old parity does not burden the new.
        return Recoded(pieces.findings, volumes, pieces.errors)


class _Pieces:
    """Those of a job, in memory and mended."""

    def __init__(self, job: Recode, memory: VolumeMemory | None) -> None:
        fresh = Loaded(job.fresh, memory=None if job.stored else memory).load(job.threads)
        self._job, self._fresh, self._is_fresh = job, fresh, job.origins < 0
        self.findings, self._old_data = Findings(), EMPTY
        offsets, sizes, digests, wrong = (
            fresh.offsets,
            job.fresh.sizes,
            fresh.digests,
            self._is_fresh[:0],
        )
        if job.stored:
            old = job.stored.volume
            found = Examination(job.stored, job.patched, job.threads, memory)
            found.load(np.ones(len(old.sizes), np.bool_))
            found.patch_right_pieces(job.dropped)
            if found.wrong.any():
                found.mend()
            if found.findings.parity_error:
                raise found.findings.parity_error
            self.findings, self._old_data, wrong = found.findings, found.data, found.wrong
            offsets, sizes = np.append(old.offsets, offsets), np.append(old.sizes, sizes)
            digests = np.append(old.digests, digests)
        # Into the old volume's members, followed by the fresh pieces.
        self._rows = rows = np.where(
            self._is_fresh, len(wrong) + np.cumsum(self._is_fresh) - 1, job.origins
        )
        self._offsets, self.sizes, self._digests = offsets[rows], sizes[rows], digests[rows]
        self.is_right = ~np.isin(rows, np.flatnonzero(wrong))
        numbers = np.flatnonzero(self._is_fresh)
        self.errors = {int(numbers[piece]): error for piece, error in fresh.errors.items()}

    def code(self, chosen: Numbers, overhead: float) -> list[tuple[Volume, Numbers]]:
        """A damaged piece that the new parity could not mend gets a volume that can."""
        if not len(chosen):
            return []
        job, volume = self._job, Volume.of(self.sizes[chosen], self._digests[chosen], overhead)
        runs = _runs(self._is_fresh[chosen], self._offsets[chosen], self.sizes[chosen])
        parts = [(self._fresh.data if new else self._old_data)[at:stop] for new, at, stop in runs]
        data = Spliced(parts)
        creation = job.folder.create(job.folder.volume(volume.name))
        is_flawed = np.isin(self._rows[chosen], list(self.findings.flaws))
        # Parity that has damage to mend is read back at once.
        syncer = None if is_flawed.any() else job.syncer
        with syncer.finishing(creation) if syncer else creation as out:
            if out:
                volume.write_parity(data, overhead, FileWriter(out), job.threads)
        if not out or overhead >= _AMPLE:
            return [(volume, chosen)]
        if (beyond := self._beyond_repair(volume, chosen, data, is_flawed)).any():
            return self.code(chosen[~beyond], overhead) + self.code(chosen[beyond], _AMPLE)
        return [(volume, chosen)]

    def _beyond_repair(
        self, volume: Volume, chosen: Numbers, data: Spliced, is_flawed: Mask
    ) -> Mask:
        """A volume that has shrunk has less parity, and damage falls on other words in it."""
        job, rows = self._job, self._rows[chosen]
        if not (job.stored and is_flawed.any()):
            return np.zeros(len(rows), np.bool_)
        old, nothing = job.stored, np.zeros(len(job.fresh.paths), np.bool_)
        edited = np.append(old.edited, nothing)[rows]
        growth = np.append(old.growth, nothing)[rows].astype(np.int64)
        reads, parity = old.reads.followed_by(job.fresh).only(rows), job.folder.volume(volume.name)
        stored = StoredVolume(volume, parity, reads, edited, growth, old.all_listed, {})
        trial = Examination(stored, np.zeros(len(rows), np.bool_), job.threads)
        trial.load_beside(data, is_flawed)
        trial.mend()
        return np.asarray(trial.wrong & is_flawed)


def _runs(is_fresh: Mask, offsets: Numbers, sizes: Numbers) -> Iterator[tuple[bool, int, int]]:
    """Join pieces that lie one after another in the same buffer."""
    ends = offsets + sizes
    breaks = np.flatnonzero((is_fresh[1:] != is_fresh[:-1]) | (offsets[1:] != ends[:-1])) + 1
    for first, stop in itertools.pairwise([0, *breaks.tolist(), len(sizes)]):
        yield is_fresh[first], offsets[first], ends[stop - 1]
