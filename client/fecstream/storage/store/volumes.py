"""The work on one volume. Each job can be sent to a cluster, and is safe to run twice."""

import contextlib
import errno
import itertools
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future
from dataclasses import KW_ONLY, dataclass, field
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from fecstream.storage.places import Place
from fecstream.storage.places.sources import FileWriter
from fecstream.storage.store.folder import READ_SIZE, StoreFolder
from fecstream.storage.store.reading import BadSectorsError, Loaded, Reads, read_piece
from fecstream.storage.store.visit import Visit
from fecstream_codecs.base.buffers import EMPTY, Bytes, Mask, Numbers
from fecstream_codecs.base.report import Range
from fecstream_codecs.formats.damage import Damage
from fecstream_codecs.formats.store.api import (
    DIGEST,
    Spliced,
    Volume,
    VolumeMender,
    VolumeParity,
    digest,
    make_patch,
    placing,
    whole,
)

Answer = TypeVar("Answer")
_JOBS_AHEAD = 64


class Whereabouts(Protocol):
    """See `Matching`."""

    source: Numbers
    modified: Mask
    unknown: Mask


class Flaw(NamedTuple):
    """What is wrong with a piece."""

    ranges: list[Range]
    symbols: int | None = None
    """How many were corrected; None if it cannot be rebuilt."""
    intact: int = 0
    """Its bytes that are known to be in the file, in their place or after a slip."""


@dataclass
class Findings:
    """Pieces go by their numbers in the volume."""

    flaws: dict[int, Flaw] = field(default_factory=dict)
    patches: dict[int, bytes] = field(default_factory=dict)
    """They turn what was read into what is right."""
    errors: dict[int, OSError] = field(default_factory=dict)
    load: float = 0.0
    """The share of its parity that the worst word needs."""
    parity_damage: Damage | None = None
    parity_error: OSError | None = None
    parity_can_be_renewed: bool = False
    obstacle: OSError | None = None
    """Why pieces that could not be rebuilt now may yet be another time."""

    def error_of(self, member: int) -> OSError | None:
        """Why there can be no verdict on a piece."""
        if (error := self.errors.get(member)) and not isinstance(error, BadSectorsError):
            return error
        unsolved = member in self.flaws and self.flaws[member].symbols is None
        return self.obstacle if unsolved else None


@dataclass(frozen=True)
class StoredVolume:
    """A volume of the manifest, and where its pieces are now."""

    volume: Volume
    parity: Place
    reads: Reads
    edited: Mask
    growth: Numbers
    """Of each piece's file."""
    all_listed: bool

    @staticmethod
    def of(visit: Visit, number: int, where: Whereabouts) -> "StoredVolume":
        manifest = visit.manifest
        old, volume, pieces = manifest.entries, manifest.volume(number), manifest.members(number)
        owners = old.owners[pieces]
        reads = Reads.of(visit.tree, where.source[owners], old, pieces)
        growth = (reads.facts["size"] - old.facts["size"][owners]) * (reads.facts["size"] > 0)
        parity = visit.folder.volume(volume.name)
        edited, all_listed = where.modified[owners], not where.unknown[owners].any()
        return StoredVolume(volume, parity, reads, edited, growth, all_listed)


class _Examination:
    """A volume in memory, where it is mended. The pieces that are `patched` get patches."""

    def __init__(self, stored: StoredVolume, patched: Mask, threads: int) -> None:
        self._stored, self._volume = stored, stored.volume
        self._patched, self._threads = patched, threads
        self._loaded = Loaded(stored.reads, self._volume.offsets, self._volume.size)
        self._as_read: dict[int, Bytes] = {}
        self.data, self.findings = self._loaded.data, Findings(errors=self._loaded.errors)
        self.wrong = np.zeros(len(patched), np.bool_)

    def load(self, chosen: Mask) -> None:
        digests = self._loaded.load(self._threads, np.flatnonzero(chosen)).digests
        self.wrong |= chosen & (digests != self._volume.digests)

    def patch_right_pieces(self) -> None:
        """Such as the start of a piece that has grown."""
        for member in np.flatnonzero(self._patched & ~self.wrong).tolist():
            piece = self.data[self._volume.span(member)]
            self.findings.patches[member] = make_patch(piece, piece)

    def mend(self) -> None:
        """Check the parity, and rebuild what can be."""
        volume, findings, parity = self._volume, self.findings, self._read_parity()
        for member in np.flatnonzero(self.wrong).tolist():
            findings.flaws[member] = Flaw([(0, int(volume.sizes[member]))])
            self._try(member, self._after_slip(member), parity)
        findings.load = float(parity is None or self.wrong.any())
        if parity and self.wrong.any():
            state = self.wrong, self._loaded.held, self._stored.edited
            mender = VolumeMender(volume, self.data, *state, parity)
            for member in np.flatnonzero(self.wrong).tolist():
                ranges = mender.damaged_ranges(member)
                intact = int(volume.sizes[member]) - sum(end - start for start, end in ranges)
                findings.flaws[member] = Flaw(ranges, intact=intact)
            for member, piece in mender.mend(self._threads):
                self._accept(member, piece)
            findings.load = mender.load
        findings.load = max(findings.load, parity.load if parity else 0)
        findings.parity_can_be_renewed = not (self.wrong.any() or volume.has_gaps)
        unread = any(map(findings.error_of, np.flatnonzero(self.wrong).tolist()))
        if findings.parity_error:
            findings.obstacle = findings.parity_error
        elif unread or not self._stored.all_listed:
            problem = "it is gone or damaged, and files that would rebuild it cannot be read now"
            findings.obstacle = OSError(errno.EAGAIN, problem)

    def _read_parity(self) -> VolumeParity | None:
        stored = Spliced([])
        try:
            with contextlib.suppress(FileNotFoundError), self._stored.parity.open() as source:
                largest = 5 * self._volume.size + READ_SIZE
                stored = Spliced(list(source.chunks(stop=largest, size=READ_SIZE)))
                stored.unreadable = source.unreadable
        except OSError as error:
            self.findings.parity_error = error
            return None
        if found := self._volume.find_index(stored):
            parity = VolumeParity(stored, found, self._threads)
            self.findings.parity_damage = parity.damage if parity.is_damaged else None
            return parity
        self.findings.parity_damage = Damage(stored.size, [(0, max(1, stored.size))])
        return None

    def _after_slip(self, member: int) -> Bytes | None:
        """After a slip, the rest of a file lies as far from its place as the file has grown."""
        reads, growth = self._stored.reads, int(self._stored.growth[member])
        start, size = int(reads.starts[member]) + growth, int(reads.sizes[member])
        with contextlib.suppress(OSError):
            return read_piece(reads.root, reads.paths[member], start, size) if growth else None
        return None

    def _try(self, member: int, other: Bytes | None, parity: VolumeParity | None) -> None:
        """Take what is right of another reading of this piece."""
        if other is None:
            return
        span = self._volume.span(member)
        if digest(other) == self._volume.digests[member].item():
            self._accept(member, other)
        elif parity:
            as_read = self.data[span].copy()
            if parity.adopt_blocks(self.data, span, other):
                self._as_read[member], self._loaded.held[member] = as_read, len(other)

    def _accept(self, member: int, piece: Bytes) -> None:
        span, flaws = self._volume.span(member), self.findings.flaws
        held = int(self._loaded.held[member])
        symbols = np.count_nonzero(piece[:held] != self.data[span][:held]) + len(piece) - held
        as_read, reads = self._as_read.pop(member, self.data[span]), self._stored.reads
        same, start = piece == as_read, int(reads.starts[member])
        same[max(0, int(reads.facts["size"][member]) - start) :] = False
        if (shifted := self._after_slip(member)) is not None:
            first = max(0, -start - int(self._stored.growth[member]))
            same[first:] |= (piece == shifted)[first:]
        flaws[member] = Flaw(flaws[member].ranges, int(symbols), int(np.count_nonzero(same)))
        if self._patched[member]:
            self.findings.patches[member] = make_patch(piece, as_read)
        self.data[span], self.wrong[member] = piece, False


@dataclass(frozen=True, kw_only=True)
class Wants:
    """What a check is to give for each piece."""

    wanted: Mask
    patched: Mask
    copied: Mask
    """These are returned whole, even if they are right."""

    def of(self, chosen: Numbers) -> "Wants":
        wanted, patched, copied = self.wanted[chosen], self.patched[chosen], self.copied[chosen]
        return Wants(wanted=wanted, patched=patched, copied=copied)


@dataclass(frozen=True)
class Check:
    """Check the `wanted` pieces. The others, and the parity, are read only if there is a need."""

    stored: StoredVolume
    wants: Wants
    overhead: float
    threads: int
    _: KW_ONLY
    parity_too: bool
    renew: bool
    """Whether to write damaged parity anew."""

    def __call__(self) -> Findings:
        volume = self.stored.volume
        found = _Examination(self.stored, self.wants.patched & ~self.wants.copied, self.threads)
        found.load(self.wants.wanted)
        if self.parity_too or found.wrong.any():
            found.load(~self.wants.wanted)
            found.mend()
        findings = found.findings
        for member in np.flatnonzero(self.wants.copied & ~found.wrong).tolist():
            findings.patches[member] = whole(found.data[volume.span(member)])
        if self.renew and findings.parity_damage and findings.parity_can_be_renewed:
            try:
                _write(volume, [found.data], self.stored.parity, self.overhead, self.threads)
            except OSError as error:
                findings.parity_error = error
        return findings


class Recoded(NamedTuple):
    findings: Findings
    """On the old volume."""
    stays: bool
    """Whether the old volume stays as it is, since a piece that it keeps cannot be rebuilt."""
    volumes: list[tuple[Volume, Numbers]]
    """Each new volume, and which of the job's pieces it has."""
    errors: dict[int, OSError]
    """By the job's numbers, those of the new pieces."""


@dataclass(frozen=True)
class Recode:
    """Code what stays of an old volume, if there is one, together with some new pieces."""

    stored: StoredVolume | None
    origins: Numbers
    """For each piece, its number in the old volume, or -1 for the next that is `fresh`."""
    fresh: Reads
    store: Place
    overhead: float
    piece_size: int
    threads: int

    def __call__(self) -> Recoded:
        is_fresh, fresh = self.origins < 0, Loaded(self.fresh).load(self.threads)
        offsets, sizes = np.zeros((2, len(is_fresh)), np.int64)
        digests = np.zeros(len(is_fresh), DIGEST)
        offsets[is_fresh], sizes[is_fresh] = fresh.offsets, self.fresh.sizes
        digests[is_fresh] = fresh.digests
        findings, old_data, stays = Findings(), EMPTY, False
        if self.stored:
            old, kept = self.stored.volume, self.origins[~is_fresh]
            found = _Examination(
                self.stored, ~np.isin(np.arange(len(old.sizes)), kept), self.threads
            )
            found.load(np.ones(len(old.sizes), np.bool_))
            found.patch_right_pieces()
            if found.wrong.any():
                found.mend()
            findings, old_data, stays = found.findings, found.data, bool(found.wrong[kept].any())
            if findings.parity_error:
                raise findings.parity_error
            offsets[~is_fresh], sizes[~is_fresh] = old.offsets[kept], old.sizes[kept]
            digests[~is_fresh] = old.digests[kept]
        coded, volumes = np.flatnonzero(is_fresh | (not stays)), []
        for share in placing.split(sizes[coded], self.piece_size):
            chosen = coded[share]
            volume = Volume.of(sizes[chosen], digests[chosen], self.overhead)
            runs = _runs(is_fresh[chosen], offsets[chosen], sizes[chosen])
            parts = [(fresh.data if new else old_data)[start:stop] for new, start, stop in runs]
            place = StoreFolder(self.store).volume(volume.name)
            _write(volume, parts, place, self.overhead, self.threads)
            volumes.append((volume, chosen))
        numbers = np.flatnonzero(is_fresh)
        errors = {int(numbers[piece]): error for piece, error in fresh.errors.items()}
        return Recoded(findings, stays, volumes, errors)


def _runs(is_fresh: Mask, offsets: Numbers, sizes: Numbers) -> Iterator[tuple[bool, int, int]]:
    """Join pieces that lie one after another in the same buffer."""
    ends = offsets + sizes
    breaks = np.flatnonzero((is_fresh[1:] != is_fresh[:-1]) | (offsets[1:] != ends[:-1])) + 1
    for first, stop in itertools.pairwise([0, *breaks.tolist(), len(sizes)]):
        yield is_fresh[first], offsets[first], ends[stop - 1]


def _write(volume: Volume, parts: list[Bytes], place: Place, overhead: float, threads: int) -> None:
    with place.create(overwrite=True) as out:
        volume.write_parity(Spliced(parts), overhead, FileWriter(out), threads)


def run(jobs: Iterable[Callable[[], Answer]], executor: Executor | None) -> Iterator[Answer]:
    """Their answers in order. Here they run one at a time, since each holds a volume in memory."""
    if executor is None:
        yield from (job() for job in jobs)
        return
    waiting: deque[Future[Answer]] = deque()
    try:
        for job in jobs:
            waiting.append(executor.submit(job))
            while waiting and (len(waiting) > _JOBS_AHEAD or waiting[0].done()):
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        for future in waiting:
            future.cancel()
