"""Checking one volume. The job can be sent to a cluster, and is safe to run twice."""

import contextlib
import errno
import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future
from dataclasses import KW_ONLY, dataclass, field
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from fecstream.storage.places import Place
from fecstream.storage.places.disk import LocalPlace
from fecstream.storage.places.sources import FileWriter
from fecstream.storage.store.folder import READ_SIZE
from fecstream.storage.store.reading import (
    BadSectorsError,
    Loaded,
    Reads,
    VolumeMemory,
    are_intact,
    are_large,
    read_piece,
)
from fecstream.storage.store.visit import Visit
from fecstream_codecs.base.buffers import EMPTY, Bytes, Mask, Numbers, padded
from fecstream_codecs.base.report import Range
from fecstream_codecs.base.workers import in_order
from fecstream_codecs.formats.damage import Damage
from fecstream_codecs.formats.store.api import (
    Spliced,
    Volume,
    VolumeMender,
    VolumeParity,
    digest,
    make_patch,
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
    found: bytes = b""
    """The digest of what was read in its place."""


@dataclass
class Findings:
    """Pieces go by their numbers in the volume."""

    flaws: dict[int, Flaw] = field(default_factory=dict)
    patches: dict[int, bytes] = field(default_factory=dict)
    """They turn what was read into what is right."""
    copies: dict[int, Bytes] = field(default_factory=dict)
    errors: dict[int, OSError] = field(default_factory=dict)
    load: float = math.nan
    """The share of its parity that the worst word needs, if the parity was read."""
    borrowed: int = 0
    wrong_in_parity: int = 0
    parity_damage: Damage | None = None
    parity_error: OSError | None = None
    is_sound: bool = False
    """Whether every member is right, or has been rebuilt."""
    is_renewed: bool = False
    """Whether its parity has been written anew."""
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
    copies: dict[int, Place]
    """The user's other copy of each piece's file."""

    @staticmethod
    def of(visit: Visit, number: int, where: Whereabouts) -> "StoredVolume":
        manifest = visit.manifest
        old, volume, pieces = manifest.entries, manifest.volume(number), manifest.members(number)
        owners = old.owners[pieces]
        reads = Reads.of(visit.tree, where.source[owners], old, pieces)
        growth = (reads.facts["size"] - old.facts["size"][owners]) * (reads.facts["size"] > 0)
        parity = visit.folder.volume(volume.name)
        edited, all_listed = where.modified[owners], not where.unknown[owners].any()
        lent = enumerate(visit.copy_of(old.paths[e]) for e in owners.tolist() if visit.copy)
        copies = {member: copy for member, copy in lent if copy}
        return StoredVolume(volume, parity, reads, edited, growth, all_listed, copies)


def _largest_parity(volume: Volume) -> int:
    """Little more of its file is read."""
    return 5 * volume.size + READ_SIZE


class Examination:
    """A volume in memory, where it is mended. The pieces that are `patched` get patches."""

    def __init__(
        self, stored: StoredVolume, patched: Mask, threads: int, memory: VolumeMemory | None = None
    ) -> None:
        self._stored, self._volume = stored, stored.volume
        self._patched, self._threads = patched, threads
        self._loaded = Loaded(stored.reads, self._volume.offsets, self._volume.size, memory)
        self._as_read: dict[int, Bytes] = {}
        self.data, self.findings = self._loaded.data, Findings(errors=self._loaded.errors)
        self.wrong = np.zeros(len(patched), np.bool_)
        for start, size in zip(*self._volume.gaps, strict=True):
            self.data[start : start + size] = 0

    def load(self, chosen: Mask) -> None:
        digests = self._loaded.load(self._threads, np.flatnonzero(chosen)).digests
        self.wrong |= chosen & (digests != self._volume.digests)

    def load_beside(self, right: Spliced, chosen: Mask) -> None:
        """Only these are read, and the others are taken from what the volume should hold."""
        right.read_into(self.data, 0)
        self._loaded.held[:] = self._volume.sizes
        self.load(chosen)

    def patch_right_pieces(self, chosen: Mask) -> None:
        """Such as the start of a piece that has grown."""
        for member in np.flatnonzero(chosen & ~self.wrong).tolist():
            piece = self.data[self._volume.span(member)]
            self.findings.patches[member] = make_patch(piece, piece)

    def mend(self) -> None:
        """Check the parity, and rebuild what can be."""
        volume, findings, parity = self._volume, self.findings, self._read_parity()
        for member in np.flatnonzero(self.wrong).tolist():
            found = self._loaded.digests[member].item()
            findings.flaws[member] = Flaw([(0, int(volume.sizes[member]))], found=found)
            self._try(member, self._after_slip(member), parity)
        findings.load = self._decode(parity)
        if lent := [member for member in self._stored.copies if self.wrong[member]]:
            for member in lent:
                self._borrow(member, parity)
            self._decode(parity)
        findings.is_sound = not self.wrong.any()
        unread = any(map(findings.error_of, np.flatnonzero(self.wrong).tolist()))
        if findings.parity_error:
            findings.obstacle = findings.parity_error
        elif unread or not self._stored.all_listed:
            problem = "it is gone or damaged, and files that would rebuild it cannot be read now"
            findings.obstacle = OSError(errno.EAGAIN, problem)

    def _decode(self, parity: VolumeParity | None) -> float:
        """Returns the load."""
        volume, flaws = self._volume, self.findings.flaws
        if parity is None:
            return 1.0
        if not (self.wrong.any() or parity.is_damaged):
            return volume.gap_load(parity.index.grid)
        state = self.wrong, self._loaded.held, self._stored.edited
        mender = VolumeMender(volume, self.data, *state, parity)
        for member in np.flatnonzero(self.wrong).tolist():
            ranges = mender.damaged_ranges(member)
            intact = int(volume.sizes[member]) - sum(end - start for start, end in ranges)
            flaws[member] = flaws[member]._replace(ranges=ranges, intact=intact)
        for member, received in mender.mend(self._threads):
            self._accept(member, received)
        self.findings.wrong_in_parity = 0 if self.wrong.any() else int(mender.wrong_in_parity.sum())
        return mender.load

    def _borrow(self, member: int, parity: VolumeParity | None) -> None:
        span, held = self._volume.span(member), self._loaded.held
        with contextlib.suppress(FileNotFoundError), self._stored.copies[member].open() as copy:
            other = np.empty(span.stop - span.start, np.uint8)
            copy.read_into(other, int(self._stored.reads.starts[member]))
            self.findings.borrowed += copy.bytes_read
            ours = int(held[member])
            self._try(member, other, parity)
            if self.wrong[member]:  # Where we have nothing, even a damaged copy is better.
                self._as_read.setdefault(member, self.data[span].copy())
                self.data[span][ours:], held[member] = (
                    other[ours:],
                    max(held[member], copy.bytes_read),
                )

    def _read_parity(self) -> VolumeParity | None:
        stored, place = Spliced([]), self._stored.parity
        try:
            with contextlib.suppress(FileNotFoundError), place.open() as source:
                starts = range(0, min(source.size, _largest_parity(self._volume)), READ_SIZE)
                threads = self._threads if isinstance(place, LocalPlace) else 1
                parts = in_order(lambda at: source.read(at, READ_SIZE), starts, threads, READ_SIZE)
                stored = Spliced(list(parts))
                stored.unreadable = source.unreadable
        except OSError as error:
            self.findings.parity_error = error
            return None
        if found := self._volume.find_index(stored):
            parity = VolumeParity(stored, found, self._threads)
            self.findings.parity_damage = parity.damage if parity.is_damaged else None
            return parity
        self.findings.parity_damage = Damage(stored.size, [(0, max(1, stored.size))])
        self.findings.wrong_in_parity = stored.size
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
        as_read = self.data[span := self._volume.span(member)].copy()
        if digest(other) == self._volume.digests[member].item():
            self.data[span] = other
            self._accept(member, as_read[: self._loaded.held[member]])
        elif parity and parity.adopt_blocks(self.data, span, other):
            self._as_read.setdefault(member, as_read)
            self._loaded.held[member] = len(other)

    def _accept(self, member: int, received: Bytes) -> None:
        """The piece is right now. `received` is what was held of it before."""
        piece, flaws = self.data[self._volume.span(member)], self.findings.flaws
        symbols = len(piece) - np.count_nonzero(piece[: len(received)] == received)
        as_read, intact = self._as_read.pop(member, received), 0
        if is_there := bool(self._stored.reads.paths[member]):
            intact = self._count_intact(member, piece, as_read := padded(as_read, len(piece)))
        flaws[member] = flaws[member]._replace(symbols=int(symbols), intact=intact)
        if self._patched[member]:
            self.findings.patches[member] = make_patch(piece, as_read if is_there else EMPTY)
        self.wrong[member] = False

    def _count_intact(self, member: int, piece: Bytes, as_read: Bytes) -> int:
        reads, same = self._stored.reads, piece == as_read
        start = int(reads.starts[member])
        same[max(0, int(reads.facts["size"][member]) - start) :] = False
        if (shifted := self._after_slip(member)) is not None:
            first = max(0, -start - int(self._stored.growth[member]))
            same[first:] |= (piece == shifted)[first:]
        return int(np.count_nonzero(same))


@dataclass(frozen=True, kw_only=True)
class Wants:
    """What a check is to give for each piece."""

    wanted: Mask
    patched: Mask
    copied: Mask
    """These are returned whole, even if they are right."""

    def of(self, chosen: Numbers, only: Mask | np.bool_ = np.True_) -> "Wants":
        return Wants(**{name: mask[chosen] & only for name, mask in vars(self).items()})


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

    def __call__(self, memory: VolumeMemory | None) -> Findings:
        """Its copies are good until the memory is used again."""
        return self._skim() or self._examine(memory)

    def _skim(self) -> Findings | None:
        """Most volumes are sound, and need not be held in memory to prove it. None if in doubt.

        What was read is then read again, from the system's cache. That is not cheap for small
        pieces, nor for parity at a URL, so those are not skimmed.
        """
        stored, volume = self.stored, self.stored.volume
        pieces = np.flatnonzero(self.wants.wanted | self.parity_too)
        is_cheap = are_large(volume.sizes[pieces]) and (
            isinstance(stored.parity, LocalPlace) or not self.parity_too
        )
        is_hopeful = not stored.edited[pieces].any() and stored.reads.facts["size"][pieces].all()
        if self.wants.copied.any() or not (is_cheap and is_hopeful and stored.all_listed):
            return None
        if not are_intact(stored.reads, volume.digests, pieces, self.threads):
            return None
        if not self.parity_too:
            return Findings()
        with contextlib.suppress(OSError), stored.parity.open() as source:
            is_plausible = source.size <= _largest_parity(volume)
            found = volume.find_index(source) if is_plausible else None
            if found and not VolumeParity(source, found, self.threads).is_damaged:
                return Findings(load=volume.gap_load(found.layout.index.grid), is_sound=True)
        return None

    def _examine(self, memory: VolumeMemory | None) -> Findings:
        volume, patched = self.stored.volume, self.wants.patched & ~self.wants.copied
        found = Examination(self.stored, patched, self.threads, memory)
        found.load(self.wants.wanted)
        if self.parity_too or found.wrong.any():
            found.load(~self.wants.wanted)
            found.mend()
        findings = found.findings
        for member in np.flatnonzero(self.wants.copied & ~found.wrong).tolist():
            piece = found.data[volume.span(member)]  # Many answers may wait on an executor.
            findings.copies[member] = piece if memory else piece.copy()
        if self.renew and findings.parity_damage and findings.is_sound and not volume.has_gaps:
            try:
                with self.stored.parity.create(overwrite=True, succeeds=True) as out:
                    volume.write_parity(
                        Spliced([found.data]), self.overhead, FileWriter(out), self.threads
                    )
                findings.is_renewed = True
            except OSError as error:
                findings.parity_error = error
        return findings


def run(
    jobs: Iterable[Callable[[VolumeMemory | None], Answer]], executor: Executor | None
) -> Iterator[Answer]:
    """Their answers in order. Here they run one at a time, since each holds a volume in memory."""
    if executor is None:
        memory = VolumeMemory()
        yield from (job(memory) for job in jobs)
        return
    waiting: deque[Future[Answer]] = deque()
    try:
        for job in jobs:
            waiting.append(executor.submit(job, None))
            while waiting and (len(waiting) > _JOBS_AHEAD or waiting[0].done()):
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        for future in waiting:
            future.cancel()
