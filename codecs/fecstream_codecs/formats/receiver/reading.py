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
from fecstream_codecs.formats.receiver.seams import has_moved, is_torn
from fecstream_codecs.stages.received import Received, in_eights

# Something is taken for a frame if noise would look so much like one no more often than this.
_BY_CHANCE = 3e-4
# Either of two markers can speak for a frame, so the second must be this much more telling.
_SECOND_MARKER = 10
_WEAK_CHECK_BITS = 16
# A frame counts as checked if noise would pass for it at most once in 2^this.
_FEWEST_CHECK_BITS = 8
# How far into a frame its marker may come again and be known for an echo, in bytes.
_ECHO = 16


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
        place: SymbolPlace,
        count: int,
        reason: Reason,
        trials: int = 1,
        phase: int | None = None,
        rescue: Rescue | None = None,
    ) -> None:
        self._layout, self._inner, self.place, self._count = layout, inner, place, count
        self.reason = reason
        marker, outer = layout.marker, layout.outer
        self._ratios = inner.rows(place, marker.period, marker.period, count + marker.span - 1)
        decoded, self._levels = inner.decode(self._ratios, marker.period)
        soft = in_eights(self._ratios) if outer.takes_soft and not inner.code else None
        received = Received(decoded, inner.silence(self._ratios), soft=soft)
        self._slots = Slots(received, inner.margin)
        self._bodies, self._own, self._following = marker.split(self._slots)
        self._bodies, self._received = self._bodies.without_empty_erasures(), self._bodies.data
        self._decode_bodies()
        self._rescuer, self._rescued = rescue, np.zeros(count, np.bool_)
        self.phases: list[int | None] = [None] * count

        self._is_marked = self._marked(reason)
        if isinstance(marker, FixedMarker):
            if rescue and len(hopeful := np.flatnonzero(self._failed & self._is_marked)):
                self._rescue(rescue, hopeful)
            self._failed |= ~self._is_marked
        chance = self._chance_in_noise(reason, trials)
        doubtful = (chance * 0.5**outer.check_bits > _BY_CHANCE) & (self._own > 0)
        for i in np.flatnonzero(doubtful & ~self._failed).tolist():
            self._failed[i] = not self._is_as_asked(i)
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
        if reason is not Reason.FOLLOWS and (self.present & self._failed).any():
            starts = self.good | (self.present & self._start_in_signal())
            self.present &= np.logical_or.accumulate(starts)
        self.checked = self._checked()
        """Whether it is good, and a CRC or a code says so."""

    @property
    def has_exact_marker(self) -> bool:
        """Of the first frame."""
        return not self._own[0]

    def echo(self) -> int:
        """If the first frame starts at a repeat of the marker, how many bytes too late that is.

        Voyager's marker comes again at byte 8. From there, the next marker has a twin before it.
        """
        marker = self._layout.marker
        if not isinstance(marker, FixedMarker) or self._following[0] > marker.errors:
            return 0
        end = self._inner.margin + marker.period
        tail = self._slots.rows.data[0, end - min(_ECHO, marker.period // 2) : end]
        return next((len(tail) - at for at in marker.places_in(tail)), 0)

    def frames(self, part: slice) -> tuple[list[Frame], Report]:
        layout = self._layout
        data, size = self._data[part].tobytes(), layout.outer.size
        corrected = (self._corrected + self._flips)[part].tolist()
        first = self.place.moved(layout.marker.period * part.start)
        offsets = self._inner.offsets(first, layout.marker.period, len(corrected))
        bodies = [data[start : start + size] for start in range(0, len(data), size)]
        statuses = ["repaired" if count else "clean" for count in corrected]
        frames = list(map(Frame._make, zip(bodies, offsets, statuses, corrected, strict=True)))
        for frame, checked in zip(frames, self.checked[part].tolist(), strict=True):
            frame.checked = checked
        for i in np.flatnonzero(self._failed[part]).tolist():
            frames[i] = lost = Frame(b"", offsets[i], "lost", 0)
            lost.salvaged, lost.erasures = self._salvage(part.start + i)
        return frames, self._report(part)

    def _decode_bodies(self) -> None:
        result = self._layout.outer.decode(self._bodies)
        self._data, self._failed, self._outer_report, self._erasures = result

    def _checked(self) -> Bytes:
        outer, conv, checked = self._layout.outer, self._layout.conv, self.good.copy()
        if outer.final_check_bits >= _FEWEST_CHECK_BITS or (conv and not conv.corrects):
            return checked
        checked &= outer.check_bits >= _FEWEST_CHECK_BITS
        if self._outer_report.uncorrectable_blocks:  # A weak code may have overruled the check.
            for i in np.flatnonzero(checked).tolist():
                checked[i] = not outer.decode(self._bodies[i : i + 1]).report.uncorrectable_blocks
        return np.asarray(checked)

    def _salvage(self, index: int) -> tuple[bytes, bytes]:
        """The words of a lost frame that decoded, and its erasures; or nothing, if in doubt."""
        marker, outer = self._layout.marker, self._layout.outer
        if self._erasures is None or not isinstance(marker, FixedMarker):
            return b"", b""
        erasures = self._erasures[index]
        lost = np.bitwise_count(erasures).mean() / 8
        # Where most short words fail, the rest are likely to be noise that passed.
        too_many = lost == 1 or (lost > 0.5 and outer.word_check_bits < _WEAK_CHECK_BITS)
        if not lost or too_many or not self._is_marked[index]:
            return b"", b""
        if has_moved(marker, self._slots.rows.data[index], self._inner.margin):
            return b"", b""
        return (self._data[index] & ~erasures).tobytes(), erasures.tobytes()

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
        marker = self._layout.marker
        return bool(self._best_marker(index, 2) < min(self._own[index], marker.loose))

    def _is_as_asked(self, index: int) -> bool:
        """A marker within the user's own `errors` is enough, unless it would hide a better one."""
        marker, own = self._layout.marker, self._own[index]
        if marker.has_usual_errors or own > marker.errors or self._is_misaligned(index):
            return False
        size = max(1, marker.period - marker.reach)
        best, trials = self._best_marker(index, size), 16 * size * len(self._inner.alignments)
        return bool(best >= own or marker.chances[best] * trials > _BY_CHANCE)

    def _best_marker(self, index: int, size: int) -> int:
        """Its wrong bits. It starts in the `size` bytes from one before a frame, aligned anyhow."""
        marker, inner = self._layout.marker, self._inner
        step, size = self.place.step + 8 * (index * marker.period - 1), marker.reach + size
        rows = np.concatenate(
            [inner.rows(SymbolPlace(way, step), size, 0, 1) for way in inner.alignments]
        )
        signs = marker.find(inner.decode(rows, size)[0][:, inner.margin : inner.margin + size])
        return int(np.min(signs[: 1 + inner.sign_inverts]))

    def _start_in_signal(self) -> Bytes:
        """Noise just before a signal must not pass for a frame because later markers fit it.

        In DVB, three of the four sync bytes that speak for a packet are those of later ones.
        """
        marker, inner = self._layout.marker, self._inner
        fits_code = np.ones(self._count, np.bool_)
        if inner.code:
            flips, symbols = self._own_flips(self._all_flips()), inner.symbols_in(8 * marker.period)
            fits_code = ~judge(flips, 0, symbols, inner.code.rate, soft=False)[1]
        if isinstance(marker, DvbMarker):
            return np.asarray(fits_code & marker.have_own_byte(self._slots))
        return np.asarray(fits_code | self._is_marked)

    def _rescue(self, rescue: Rescue, which: Bytes) -> None:
        continued = self._following[which] <= self._layout.marker.loose
        bodies, saved = rescue.run(self._ratios[which], self._received[which], continued)
        if saved.any():
            self._bodies = Received(self._received.copy(), self._bodies.erasures)
            self._rescued[which[saved]] = True
            self._bodies.data[which[saved]] = bodies[saved]
            self._decode_bodies()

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
            self.phases = marker.phases(self._slots, self._data, self._failed, phase)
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
        self._flips = self._own_flips(wrong := self._all_flips())
        self._loads, hopeless = judge(
            self._flips, 0, inner.symbols_in(8 * period), conv.code.rate, soft=True
        )
        if not conv.corrects:
            self._failed |= self._flips > 0
        elif self._layout.outer.check_bits < _WEAK_CHECK_BITS:  # Nothing else would notice.
            faded = [self._unknown(i) > 1 - conv.code.rate for i in range(count)]
            self._failed |= hopeless | faded
        return wrong

    def _all_flips(self) -> Bytes:
        count, inner = self._count, self._inner
        wrong = np.bitwise_count(inner.wrong_symbols(self._ratios[:count], self._levels[:count]))
        return np.asarray(wrong).reshape(count, -1, inner.outputs)

    def _own_flips(self, flips: Bytes) -> Bytes:
        own = flips[:, self._inner.margin :][:, : self._layout.marker.period]
        return np.asarray(own.sum(axis=(1, 2), dtype=np.int32))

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
