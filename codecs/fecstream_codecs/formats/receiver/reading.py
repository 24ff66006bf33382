"""Decoding frames at known places, many at once, and judging each."""

import enum

import numpy as np

from fecstream_codecs.base.buffers import Bytes
from fecstream_codecs.base.report import Report, Tally
from fecstream_codecs.codes.soft.soft_code import judge
from fecstream_codecs.formats.receiver.frames import Frame
from fecstream_codecs.formats.receiver.inner import InnerCode, SymbolPlace
from fecstream_codecs.formats.receiver.layout import FrameFormat
from fecstream_codecs.formats.receiver.markers import DvbMarker, FixedMarker, Slots
from fecstream_codecs.formats.receiver.rescue import Rescue
from fecstream_codecs.formats.receiver.seams import is_torn
from fecstream_codecs.stages.received import Received, in_eights

# Something is taken for a frame if noise would look so much like one no more often than this.
_BY_CHANCE = 3e-4
# Either of two markers can speak for a frame, so the second must be this much more telling.
_SECOND_MARKER = 10
_WEAK_CHECK_BITS = 16


class Reason(enum.Enum):
    """Why there may be a frame at some place."""

    FOUND = enum.auto()
    FOLLOWS = enum.auto()
    PRECEDES = enum.auto()


class FrameRun:
    """Up to `count` frames in a row, from `place` on. Each array has a row for each.

    `trials` places were looked at to come by the first. `phase` is as `DvbMarker.phases` wants it.
    """

    def __init__(
        self,
        layout: FrameFormat,
        inner: InnerCode,
        rescue: Rescue | None,
        place: SymbolPlace,
        count: int,
        reason: Reason,
        trials: int = 1,
        phase: int | None = None,
    ) -> None:
        self._layout, self._inner, self.place, self._count = layout, inner, place, count
        marker, outer = layout.marker, layout.outer
        self._ratios = inner.rows(place, marker.period, marker.period, count + marker.span - 1)
        decoded, self._levels = inner.decode(self._ratios, marker.period)
        soft = in_eights(self._ratios) if outer.takes_soft and not inner.code else None
        self._slots = Slots(Received(decoded, soft=soft), inner.margin)
        self._bodies, self._own, self._following = marker.split(self._slots)
        self._received = self._bodies.data
        self._data, self._failed, self._outer_report = outer.decode(self._bodies)
        self._rescuer, self._rescued = rescue, np.zeros(count, np.bool_)
        self.phases: list[int | None] = [None] * count

        if isinstance(marker, FixedMarker):
            marked = self._marked(reason)
            if rescue and len(hopeful := np.flatnonzero(self._failed & marked)):
                self._rescue(rescue, hopeful)
            self._failed |= ~marked
        chance = self._chance_in_noise(reason, trials)
        self._failed |= (chance * 0.5**outer.check_bits > _BY_CHANCE) & (self._own > 0)
        self._corrected, self._flips = np.zeros((2, count), np.int64)
        self._loads = np.zeros(count)
        if not self._failed.all():
            self._check(phase)
        self.good = ~self._failed
        self.present = self.good | (chance <= _BY_CHANCE)
        """Whether there is a frame at all, good or not."""
        if not inner.code:
            for i in np.flatnonzero(self.present & self._failed).tolist():
                self.present[i] = not self._is_misaligned(i)

    def frames(self, part: slice) -> tuple[list[Frame], Report]:
        layout = self._layout
        data, size = self._data[part].tobytes(), layout.outer.size
        corrected = (self._corrected + self._flips)[part].tolist()
        first = self.place.moved(layout.marker.period * part.start)
        offsets = self._inner.offsets(first, layout.marker.period, len(corrected))
        bodies = [data[start : start + size] for start in range(0, len(data), size)]
        statuses = ["repaired" if count else "clean" for count in corrected]
        frames = list(map(Frame._make, zip(bodies, offsets, statuses, corrected, strict=True)))
        for i in np.flatnonzero(self._failed[part]).tolist():
            frames[i] = Frame(b"", offsets[i], "lost", 0)
        return frames, self._report(part)

    def _marked(self, reason: Reason) -> Bytes:
        """Only a marker shows the sign, as the inverse of a codeword may be one too.

        Between two frames that have the same sign, it is enough that it does not say otherwise.
        """
        marker = self._layout.marker
        between = (reason is Reason.FOLLOWS) & (self._following <= marker.errors)
        return np.asarray(self._own <= np.where(between, 5 * marker.width // 8, marker.loose))

    def _chance_in_noise(self, reason: Reason, trials: int) -> Bytes:
        """How often noise would have markers as good as each frame's."""
        chances = self._layout.marker.chances
        chance = chances[self._own]
        if reason is not Reason.PRECEDES:  # Else the next marker is why we look here.
            chance *= np.minimum(1, _SECOND_MARKER * chances[self._following])
        chance[0] *= trials
        return np.asarray(chance)

    def _is_misaligned(self, index: int) -> bool:
        """With no code to garble it, a marker under the wrong rails can still look like one."""
        marker, inner = self._layout.marker, self._inner
        step, size = self.place.step + 8 * (index * marker.period - 1), marker.reach + 2
        rows = np.concatenate(
            [inner.rows(SymbolPlace(way, step), size, 0, 1) for way in inner.alignments]
        )
        signs = marker.find(inner.decode(rows, size)[0][:, inner.margin : inner.margin + size])
        rivals = np.min(signs[: 1 + inner.sign_inverts])
        return bool(rivals < min(self._own[index], marker.loose))

    def _rescue(self, rescue: Rescue, which: Bytes) -> None:
        continued = self._following[which] <= self._layout.marker.loose
        bodies, saved = rescue.run(self._ratios[which], self._received[which], continued)
        if saved.any():
            self._bodies, self._rescued[which[saved]] = Received(self._received.copy()), True
            self._bodies.data[which[saved]] = bodies[saved]
            self._data, self._failed, self._outer_report = self._layout.outer.decode(self._bodies)

    def _check(self, phase: int | None) -> None:
        """Count what was corrected, and fail the frames that cannot be what was sent."""
        marker, outer, report = self._layout.marker, self._layout.outer, self._outer_report
        touched = report.corrected_blocks or report.uncorrectable_blocks or self._rescued.any()
        sent = outer.encode(self._data) if touched else self._received
        errors = sent ^ self._received
        if touched:
            self._corrected = outer.symbols_in(errors)
        flips = self._count_flips()
        if isinstance(marker, DvbMarker):
            self.phases = marker.phases(self._slots, self._failed, phase)
            self._data, wrong = marker.descrambled(self._data, self.phases)
            self._failed |= wrong
        elif isinstance(marker, FixedMarker):
            unsure = np.maximum(self._own, self._following) > marker.errors
            for i in np.flatnonzero(unsure & ~self._failed).tolist():
                row = self._slots.rows.data[i]
                self._failed[i] = is_torn(marker, row, self._inner.margin, errors[i], flips[i])
            # Silence decodes to one byte over and over, and that can be a codeword.
            for i in np.flatnonzero((sent[:, :1] == sent[:, -4:]).all(axis=1)).tolist():
                silent = self._layout.is_scrambled or self._unknown(i) > 0.5
                self._failed[i] |= silent and (sent[i] == sent[i, 0]).all()

    def _count_flips(self) -> Bytes:
        """Returns those of each row, in a group for each of its bytes."""
        count, inner, period = self._count, self._inner, self._layout.marker.period
        if not (conv := self._layout.conv):
            return np.zeros_like(self._levels)[:, :, None]
        wrong = np.bitwise_count(inner.wrong_symbols(self._ratios[:count], self._levels[:count]))
        own = wrong[:, inner.margin * inner.outputs :][:, : period * inner.outputs]
        self._flips = own.sum(axis=1, dtype=np.int32)
        self._loads, hopeless = judge(
            self._flips, 0, inner.symbols_in(8 * period), conv.code.rate, soft=True
        )
        if not conv.corrects:
            self._failed |= self._flips > 0
        elif self._layout.outer.check_bits < _WEAK_CHECK_BITS:  # Nothing else would notice.
            faded = [self._unknown(i) > 1 - conv.code.rate for i in range(count)]
            self._failed |= hopeless | faded
        return np.asarray(wrong).reshape(count, -1, inner.outputs)

    def _unknown(self, index: int) -> float:
        """The share of a frame's symbols that are zero."""
        inner, period = self._inner, self._layout.marker.period
        ratios = self._ratios[index].reshape(-1, 8 * inner.outputs)[inner.margin :][:period]
        return 1 - np.count_nonzero(ratios) / inner.symbols_in(8 * period)

    def _report(self, part: slice) -> Report:
        outer, good = self._layout.outer, self.good[part]
        whole = len(good) == self._count
        report = self._outer_report if whole else outer.decode(self._bodies[part]).report
        if (rescue := self._rescuer) and (rescued := self._rescued[part] & good).any():
            # The outer code saw these only after they were mended.
            errors = (self._bodies.data ^ self._received)[part][rescued]
            words = int(errors.reshape(len(errors), rescue.n, -1).any(axis=1).sum())
            report.count("rs", Tally(0, words, 0, int(np.count_nonzero(errors)), 1.0))
            report.load = 1.0
        if self._layout.conv:
            flips, load = self._flips[part][good], min(1.0, self._loads[part][good].max(initial=0))
            tally = Tally(
                len(flips), int(np.count_nonzero(flips)), 0, int(flips.sum()), float(load)
            )
            report.count("conv", tally)
        return report
