"""The receiver's two states. In lock it decodes each frame where it is due; otherwise it searches.

Every frame is decoded from its own symbols and a fixed margin, and is judged only when they are
all in. So the frames are the same however the input is cut.

The work is in proportion to the input, whatever that holds. Each cell of a search gives a few
sightings, and a search goes back only when a frame is counted. Each frame that is counted claims a
frame's length of the input, so no more are counted than fit. Only a frame that is known to be
right settles an overlap with the one before:

    frames     [---- lost ----]
                       [---- lost ----]         counted: the overlap is under half a frame
                                [---- lost ----]      not counted: the overlaps add up to more
    claimed    ================================
"""

import bisect
import functools
import time
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fecstream_codecs.base.buffers import Bytes
from fecstream_codecs.base.reception import LOCK_LOSSES, RECEPTION_COUNTS, STRAY_MARKERS, UNCHECKED
from fecstream_codecs.base.report import UNKNOWN_END, Report
from fecstream_codecs.formats.portions import Portion
from fecstream_codecs.formats.receiver.frames import Frame, FramePortion
from fecstream_codecs.formats.receiver.history import SymbolBuffer
from fecstream_codecs.formats.receiver.inner import InnerCode, SymbolPlace
from fecstream_codecs.formats.receiver.layout import FrameFormat
from fecstream_codecs.formats.receiver.reading import FrameRun, Reason
from fecstream_codecs.formats.receiver.rescue import Rescue
from fecstream_codecs.formats.receiver.search import Search, Sighting
from fecstream_codecs.formats.receiver.strays import StrayMarkers
from fecstream_codecs.formats.symbols import BadSymbolError, SymbolReader, UnpackedBitsWatch
from fecstream_codecs.kernels.vector import LANES

SYMBOLS_AT_ONCE = 2 * 1024 * 1024
_FIRST_RUN = 8
# Decoders take any ratio past 127 for certain, but a demodulator's floats can have any scale.
_FLOAT_SCALE = np.float32(2**-24)
# Matches so few symbols apart are one marker, seen under different alignments.
_SAME_MARKER = 16
# How many frames in a row may fail before a lock is checked: at first, and after a good one. From
# one check to the next it doubles, up to a limit.
_PATIENCE_AT_FIRST, _PATIENCE, _MOST_PATIENCE = 1, 8, 64
# A second try costs many decodings, so only the best sightings of a cell get one.
_RESCUES_IN_CELL = 2


class Lock(NamedTuple):
    due: SymbolPlace
    """Where the next frame should start."""
    phase: int | None
    batch: int
    """How many frames to decode at once. It grows while the lock holds."""
    patience: int
    """At zero, the last frame is searched for a true marker. Frames that repeat can fake one."""


class Receiver:
    def __init__(self, layout: FrameFormat, soft: str | None) -> None:
        self._marker, self._history = layout.marker, SymbolBuffer()
        self._symbols, self._watch = SymbolReader(soft), UnpackedBitsWatch(soft)
        self._inner = inner = InnerCode(layout, self._history)
        self._run_without_rescue = functools.partial(FrameRun, layout, inner)
        self._run = functools.partial(FrameRun, layout, inner, rescue=Rescue.of(layout, inner))
        self._search = Search(self._history, inner, layout.marker)
        self._lock: Lock | None = None
        self._last: Frame | None = None
        self._claimed = self._flushed_at = 0
        self._patience_after_check = _PATIENCE_AT_FIRST
        self._failed: set[SymbolPlace] = set()
        """What a check of the lock has tried in vain since the last frame."""
        self._failed_early: set[SymbolPlace] = set()
        """What the last flush has."""
        self._strays = StrayMarkers(layout.marker, inner)
        period = layout.marker.period
        self._period = inner.symbols_in(8 * period)
        """In symbols."""
        self._lookahead = inner.length(period) - inner.margin - period
        self._longest_run = max(1, SYMBOLS_AT_ONCE // self._period)
        self._started = time.perf_counter()

    def feed(self, data: Bytes) -> Iterator[Portion]:
        self._watch.see(data)
        step = int(SYMBOLS_AT_ONCE * self._symbols.bytes_per_symbol)
        for start in range(0, len(data), step):
            try:
                self._append(self._symbols.ratios(data[start : start + step]))
            except BadSymbolError as error:
                self._append(error.before)
                yield from self._advance(waits=False)
                raise
            yield from self._advance(waits=True)

    def flush(self) -> Iterator[Portion]:
        """Good frames go out without their lookahead. Nothing is given up for the lack of it."""
        if self._flushed_at < self._history.end:
            self._flushed_at = self._history.end
            while portions := list(self._release_early()):
                yield from portions

    def _release_early(self) -> Iterator[Portion]:
        search = self._search.copy()
        if self._lock:
            if not (count := self._complete(self._lock.due, waits=False)):
                return
            if kept := _leading((run := self._expected(self._lock, count)).good):
                yield self._take(run, slice(0, kept))
                return
            search.restart(self._after_last())
        latest = self._history.end - self._marker.span * self._period + _SAME_MARKER
        failed, self._failed_early = self._failed_early, set()
        while search.position <= latest and (search.found or search.advance(last=True)):
            if search.found and self._complete((candidate := search.found.popleft()).place, False):
                if candidate.place not in failed:
                    run = self._sighted(candidate)
                    if run.good[0] and self._has_room(run):
                        yield from self._lock_on(run)
                        return
                self._failed_early.add(candidate.place)

    def finish(self) -> Iterator[Portion]:
        self._watch.finish()
        yield from self._advance(waits=False)
        self._symbols.finish()
        report = Report(verified=False)
        if self._last is None:
            report.lose(0, UNKNOWN_END)
        yield self._portion([], report, {})

    def _append(self, ratios: Bytes) -> None:
        shrinks = self._inner.code and ratios.dtype.kind == "f"
        self._history.append(ratios * _FLOAT_SCALE if shrinks else ratios)

    def _advance(self, waits: bool) -> Iterator[Portion]:
        """Do all that the input allows. Unless it `waits`, no lookahead is to come."""
        while True:
            self._started = time.perf_counter()
            if (lock := self._lock) and lock.patience:
                if not (count := self._complete(lock.due, waits)):
                    break
                yield from self._follow(lock, count)
            elif lock and self._search.position >= self._inner.offset(lock.due):
                self._patience_after_check = min(2 * self._patience_after_check, _MOST_PATIENCE)
                self._lock = lock._replace(batch=_FIRST_RUN, patience=self._patience_after_check)
            elif self._search.found:
                if self._complete(self._search.found[0].place, waits):
                    yield from self._try(self._search.found.popleft())
                elif waits:
                    break
                else:
                    self._search.found.popleft()
            elif not self._search.advance(last=not waits):
                break
        position = self._last.offset if self._lock and self._last else self._search.position
        reach = (self._marker.history + self._marker.span) * self._period
        self._history.forget_before(position - reach - self._inner.symbols_in(32 * self._lookahead))

    def _complete(self, place: SymbolPlace, waits: bool) -> int:
        """How many frames in a row from `place` on are in, up to the most to decode at once."""
        period, end = self._marker.period, self._history.end - 2 * waits
        size = self._marker.span * period + self._lookahead * waits

        def is_missing(index: int) -> bool:
            return self._inner.offset(place.moved(index * period + size)) > end

        if is_missing(0):
            return 0
        most = min(self._lock.batch, self._longest_run) if self._lock else 1
        count = bisect.bisect_left(range(most), True, key=is_missing)
        # Whole tiles first: the lanes of a partial one cost as much, used or not.
        return count if count < most or count < LANES else count // LANES * LANES

    def _expected(self, lock: Lock, count: int) -> FrameRun:
        return self._run(lock.due, count, Reason.FOLLOWS, phase=lock.phase)

    def _follow(self, lock: Lock, count: int) -> Iterator[Portion]:
        run = self._expected(lock, count)
        kept = min(_leading(run.present), _within_patience(run.good, lock.patience))
        if kept:
            yield self._take(run, slice(0, kept))
        if kept < count and self._lock and self._lock.patience:
            yield from self._unlock()

    def _try(self, candidate: Sighting) -> Iterator[Portion]:
        may_be_lost = not self._lock and self._fits(candidate.place)
        if candidate.place in self._failed and not may_be_lost:
            return
        run = self._sighted(candidate)
        if may_be_lost and not run.good[0] and (late := run.echo()):
            if self._inner.offset(start := run.place.moved(-late)) < self._after_last():
                return  # That frame is counted, or the start of the input cuts it short.
            run = self._run(start, 1, Reason.FOLLOWS)
        if (run.good[0] or (may_be_lost and run.present[0])) and self._has_room(run):
            yield from self._lock_on(run)
        elif may_be_lost and run.has_exact_marker and (strays := self._strays.add(run.place)):
            yield self._portion([], Report(verified=False), {STRAY_MARKERS: strays})
        else:
            if self._lock:
                self._failed.add(candidate.place)
            yield FramePortion()  # A server may have other calls to turn to.

    def _sighted(self, candidate: Sighting) -> FrameRun:
        run = self._run if candidate.rank < _RESCUES_IN_CELL else self._run_without_rescue
        return run(candidate.place, 1, Reason.FOUND, candidate.trials)

    def _fits(self, place: SymbolPlace) -> bool:
        return self._inner.offset(place) >= self._claimed - self._period // 2

    def _has_room(self, run: FrameRun) -> bool:
        """A frame that a check vouches for needs none, nor does one that replaces a lost one."""
        replaces = run.good[0] and self._last is not None and not self._last.data
        return bool(run.checked[0] or replaces or self._fits(run.place))

    def _after_last(self) -> int:
        """A slip brings the next marker forward, but not far if the frame before it decoded."""
        if self._last is None:
            return 0
        return self._last.offset + (self._period // 2 if self._last.data else _SAME_MARKER)

    def _unlock(self) -> Iterator[Portion]:
        if self._lock:
            self._lock = None
            self._search.restart(self._after_last())
            yield self._portion([], Report(verified=False), {LOCK_LOSSES: 1})

    def _lock_on(self, run: FrameRun) -> Iterator[Portion]:
        """The frames just before may have been missed for their damaged markers."""
        yield from self._unlock()
        self._patience_after_check = _PATIENCE_AT_FIRST
        period, earliest = self._marker.period, self._after_last()
        places = (run.place.moved(-back * period) for back in range(self._marker.history, 0, -1))
        if earlier := [place for place in places if self._inner.offset(place) >= earliest]:
            before = self._run(earlier[0], len(earlier), Reason.PRECEDES)
            before.present[0] &= self._has_room(before)
            if kept := _leading(before.present[::-1]):
                yield self._take(before, slice(len(earlier) - kept, len(earlier)))
        yield self._take(run, slice(0, 1))

    def _take(self, run: FrameRun, part: slice) -> Portion:
        frames, report = run.frames(part)
        batch = min(8 * self._lock.batch, self._longest_run) if self._lock else _FIRST_RUN
        due = run.place.moved(part.stop * self._marker.period)
        failures = _leading(~run.good[part][::-1])
        patience = self._lock.patience if self._lock else _PATIENCE_AT_FIRST
        patience = max(0, (patience if failures == len(frames) else _PATIENCE) - failures)
        self._lock, self._last = Lock(due, run.phases[part.stop - 1], batch, patience), frames[-1]
        is_right = (run.good if run.reason is Reason.FOLLOWS else run.checked)[part].any()
        overlap = 0 if is_right else max(0, self._claimed - frames[0].offset)
        self._claimed = self._inner.offset(due) + overlap
        self._failed.clear()
        if not patience:
            self._search.restart(self._after_last())
        unchecked = int(np.count_nonzero(run.good[part] & ~run.checked[part]))
        portion = self._portion(frames, report, {UNCHECKED: unchecked} if unchecked else {})
        return replace(portion, seconds=time.perf_counter() - self._started)

    @staticmethod
    def _portion(frames: list[Frame], report: Report, counts: dict[str, int]) -> FramePortion:
        report.reception = Counter(dict.fromkeys(RECEPTION_COUNTS, 0) | counts)
        report.reception.update(frame.status for frame in frames)
        return FramePortion(b"".join(frame.data for frame in frames), report=report, frames=frames)


def _within_patience(good: Bytes, patience: int) -> int:
    """How many frames there are up to the one at which `patience` runs out, or else in all."""
    if not good.all():
        for count, is_good in enumerate(good.tolist(), 1):
            if not (patience := _PATIENCE if is_good else patience - 1):
                return count
    return len(good)


def _leading(flags: Bytes) -> int:
    """How many are true before the first that is not."""
    return int(np.append(flags, False).argmin())
