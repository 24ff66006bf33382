"""What a decoder found, and what it did about it."""

import bisect
import logging
from collections import Counter
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

from fecstream_codecs.base.reception import describe_reception, reception_counts
from fecstream_codecs.base.wording import counted

Status = Literal["clean", "repaired", "lost"]
Range = tuple[int, int]

# Ends the last lost range of an input that stops before saying how long its data is.
# It is the largest integer that every JSON reader holds exactly.
UNKNOWN_END = 2**53 - 1
MAX_RANGES = 10_000
MAX_CAVEATS = 20
FRAME_OUTCOMES = ("intact", "damaged", "missing")
GROUP_OUTCOMES = ("clean", "repaired", "lost")
MESSAGE_OUTCOMES = GROUP_OUTCOMES
PACKET_OUTCOMES = ("intact", "missing", "repeated", "refused", "late", "unsent")
_CAVEATS = {
    "borrowed_end": "the data from byte {} came from the copy alone, so it is the copy's version",
    "other_copy": "the copy is of another version, and cannot make up for the loss at byte {}",
    "cut_join": "one container is cut at the join at byte {}, so check that both belong here",
    "other_version": (
        "frames near byte {} seem to be of another version, and nothing proves which is yours"
    ),
    "unseen_end": "the end of the stream was not seen, so more may have been sent",
    "short_delay": (
        "packets came too late to be used; jitter counts against the delay, "
        "so give the sender a longer --delay"
    ),
    "late_start": "the output starts at byte {} of the stream",
    "unfilled_gap": "the output has no zeros for the long loss that ends at byte {}",
    "other_sender": "the data of a second sender was dropped",
}


def _no_counts() -> Counter[str]:
    """`Counter()` takes ten times as long, and each group's report has five."""
    return Counter.__new__(Counter)


def add_range(ranges: list[Range], start: int, end: int) -> None:
    """Keep `ranges` in order and apart. Past MAX_RANGES, a neighbour grows to cover the new one."""
    if end <= start:
        return
    first = bisect.bisect_left(ranges, start, key=lambda known: known[1])
    stop = bisect.bisect_right(ranges, end, key=lambda known: known[0])
    if first == stop and len(ranges) == MAX_RANGES:
        first = max(0, first - 1)
        stop = first + 1
    if first < stop:
        start, end = min(start, ranges[first][0]), max(end, ranges[stop - 1][1])
    ranges[first:stop] = [(start, end)]


class Caveat(NamedTuple):
    """A place in the data of which the status and the lost ranges do not tell all."""

    kind: str
    """`cut_join` and `other_version` mean two honest histories, of which the likelier was taken.
    `borrowed_end` and `other_copy` are of a server's repair, and the other kinds of packets.
    """
    offset: int

    def __str__(self) -> str:
        wording = _CAVEATS.get(self.kind)  # A newer server may know more kinds.
        return wording.format(self.offset) if wording else f"{self.kind!r} at {self.offset}"


@dataclass(frozen=True)
class Tally:
    """How the words of one family of codes fared."""

    blocks: int = 0
    corrected_blocks: int = 0
    uncorrectable_blocks: int = 0
    corrected_symbols: int = 0
    load: float = 0.0
    """The share of its correcting power that the worst word used."""

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(
            self.blocks + other.blocks,
            self.corrected_blocks + other.corrected_blocks,
            self.uncorrectable_blocks + other.uncorrectable_blocks,
            self.corrected_symbols + other.corrected_symbols,
            max(self.load, other.load),
        )


@dataclass
class Report:
    """The verdict on decoded data. A block is one codeword.

    >>> blob = bytearray(fecstream.encode(bytes(5000)))
    >>> blob[1000] ^= 1
    >>> fecstream.recover(blob).report.summary()
    'repaired: corrected 1 symbol in 1 of 32 blocks; margin 94%'
    """

    verified: bool = True
    """Whether digests vouch for all the data: never in raw mode, nor after a loss."""
    codes: dict[str, Tally] = field(default_factory=dict)
    frames: Counter[str] = field(default_factory=_no_counts)
    """How many were `intact`, `damaged` and `missing`."""
    groups: Counter[str] = field(default_factory=_no_counts)
    """How many were `clean`, `repaired` and `lost`."""
    lost_ranges: list[Range] = field(default_factory=list)
    """Each is [start, end) in the original data."""
    truncated: bool = False
    skipped_bytes: int = 0
    """Input that lies outside any container."""
    load: float = 0.0
    """That of the outermost code, which has the last word on what is lost."""
    messages: Counter[str] = field(default_factory=_no_counts)
    """Of packets only: how many messages were `clean`, `repaired` and `lost`."""
    packets: Counter[str] = field(default_factory=_no_counts)
    """How many were `intact`, `missing`, `repeated`, `refused`, `late` and `unsent`."""
    unit: str = "bytes"
    """What `lost_ranges` count. For messages in packets it is `messages`, numbered from 0."""
    reception: Counter[str] = field(default_factory=_no_counts)
    """A receiver's frames that were `clean`, `repaired` and `lost`, and its `lock_losses`."""
    joins: int = 0
    """How often one container follows another."""
    caveats: tuple[Caveat, ...] = ()
    """What is in doubt though the digests match; the first 20."""

    @property
    def lost(self) -> bool:
        failed = self.groups["lost"] or self.reception["lost"]
        return bool(self.lost_ranges or self.truncated or failed)

    @property
    def loses_place(self) -> bool:
        """Whether a loss has an unknown length, so that nothing tells where later data belongs."""
        return bool(self.lost_ranges) and self.lost_ranges[-1][1] == UNKNOWN_END

    @property
    def status(self) -> Status:
        if self.lost:
            return "lost"
        total = self.total
        mended = total.corrected_blocks or total.uncorrectable_blocks or self.groups["repaired"]
        return "repaired" if mended or self.skipped_bytes or self.messages["repaired"] else "clean"

    @property
    def total(self) -> Tally:
        return sum(self.codes.values(), Tally())

    @property
    def blocks(self) -> int:
        return self.total.blocks

    @property
    def corrected_blocks(self) -> int:
        return self.total.corrected_blocks

    @property
    def uncorrectable_blocks(self) -> int:
        return self.total.uncorrectable_blocks

    @property
    def corrected_symbols(self) -> int:
        return self.total.corrected_symbols

    @property
    def margin(self) -> float:
        """The share of correcting power that the worst word had left."""
        return 0.0 if self.lost else 1.0 - self.load

    def log_caveats(self) -> None:
        """For a caller who gets only the data."""
        for caveat in self.caveats:
            logging.getLogger("fecstream").warning("%s", caveat)

    def note(self, kind: str, offset: int) -> None:
        self.caveats = (*self.caveats, Caveat(kind, offset))[:MAX_CAVEATS]

    def count(self, code: str, tally: Tally) -> None:
        self.codes[code] = self.codes[code] + tally if code in self.codes else tally

    def lose(self, start: int, end: int) -> None:
        self.verified = False
        add_range(self.lost_ranges, start, end)

    def add(self, later: "Report") -> None:
        """Take in the report on the data that follows."""
        self.verified &= later.verified
        for code, tally in later.codes.items():
            self.count(code, tally)
        for ours, theirs in (
            (self.frames, later.frames),
            (self.groups, later.groups),
            (self.messages, later.messages),
            (self.packets, later.packets),
            (self.reception, later.reception),
        ):
            for outcome, count in theirs.items():  # Counter.update is several times slower.
                ours[outcome] += count
        for start, end in later.lost_ranges:
            self.lose(start, end)
        self.truncated |= later.truncated
        self.skipped_bytes += later.skipped_bytes
        self.load = max(self.load, later.load)
        self.unit = later.unit
        self.joins += later.joins
        if later.caveats:
            self.caveats = (self.caveats + later.caveats)[:MAX_CAVEATS]

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        reception = {"reception": reception_counts(self.reception)}
        of_packets = {
            "messages": {outcome: self.messages[outcome] for outcome in MESSAGE_OUTCOMES},
            "packets": {outcome: self.packets[outcome] for outcome in PACKET_OUTCOMES},
            "unit": self.unit,
        }
        return {
            "status": self.status,
            "verified": self.verified,
            "blocks": self.blocks,
            "corrected_blocks": self.corrected_blocks,
            "uncorrectable_blocks": self.uncorrectable_blocks,
            "corrected_symbols": self.corrected_symbols,
            "lost_ranges": [list(lost) for lost in self.lost_ranges],
            "margin": self.margin,
            "truncated": self.truncated,
            "skipped_bytes": self.skipped_bytes,
            "frames": {outcome: self.frames[outcome] for outcome in FRAME_OUTCOMES},
            "groups": {outcome: self.groups[outcome] for outcome in GROUP_OUTCOMES},
            "codes": {code: dict(vars(tally)) for code, tally in sorted(self.codes.items())},
            **(of_packets if self.packets else {}),
            **(reception if self.reception else {}),
            **({"joins": self.joins} if self.joins else {}),
            **({"caveats": [caveat._asdict() for caveat in self.caveats]} if self.caveats else {}),
        }

    def summary(self, repaired: str = "repaired", done: bool = True) -> str:
        """The verdict in one line. `repaired` is what to call that status.

        Unless the repairs are `done`, it says what can be corrected.
        """
        facts = self._losses() if self.lost else self._repairs(done)
        if self.reception:
            facts = [describe_reception(self.reception)]
        if self.packets and not (self.packets["intact"] or self.lost):
            return self._refusals()
        if self.packets:
            facts = [*(facts if self.lost else []), *self._traffic()]
        if self.skipped_bytes:
            facts.append(f"skipped {self.skipped_bytes:,} bytes that belong to no container")
        if self.joins:
            facts.append(f"there are {self.joins + 1:,} containers")
        first_of_each_kind = {caveat.kind: caveat for caveat in reversed(self.caveats)}
        facts += map(str, reversed(first_of_each_kind.values()))
        return f"{repaired if self.status == 'repaired' else self.status}: {'; '.join(facts)}"

    def _repairs(self, done: bool) -> list[str]:
        if self.status == "clean":
            facts = [f"no damage in {counted(self.blocks, 'block')}"]
        else:
            facts = [
                f"{'corrected' if done else 'can correct'}"
                f" {counted(self.corrected_symbols, 'symbol')}"
                f" in {self.corrected_blocks:,} of {counted(self.blocks, 'block')}",
                f"margin {self.margin:.0%}",
            ]
        return facts if self.verified else [*facts, "not verified (raw mode has no digest)"]

    def _refusals(self) -> str:
        return f"nothing was received; {self.packets['refused']:,} packets were refused"

    def _traffic(self) -> list[str]:
        messages, packets = self.messages, self.packets
        sent = packets["intact"] + packets["late"] + packets["missing"]
        if packets["refused"] and not (sent or messages.total()):
            return [self._refusals()]
        facts = [
            f"{packets['missing']:,} of {sent:,} packets dropped "
            f"({packets['missing'] / max(1, sent):.1%})",
            f"{messages['repaired']:,} rebuilt",
        ]
        if self.unit == "messages":
            facts.append(f"{messages['lost']:,} of {messages.total():,} messages lost")
        if packets["unsent"]:
            facts.append(f"the sender could not keep up, and never sent {packets['unsent']:,}")
        others = "late", "repeated", "refused"
        return facts + [f"{packets[o]:,} {o}" for o in others if packets[o]]

    def _losses(self) -> list[str]:
        shown = 10
        names = [
            f"from {start} to the end" if end == UNKNOWN_END else f"[{start}, {end})"
            for start, end in self.lost_ranges[:shown]
        ]
        if len(self.lost_ranges) > shown:
            names.append(f"and {len(self.lost_ranges) - shown:,} more ranges")
        facts = ["the input is truncated"] if self.truncated else []
        if names:
            facts.append(f"could not recover {self.unit} {', '.join(names)}")
        if self.skipped_bytes and self.loses_place and not self.truncated:
            facts.append("a whole container may be gone")
            if len(self.lost_ranges) == 1 and not (self.uncorrectable_blocks or self.caveats):
                facts.append(
                    "the data that was found is whole, so if those bytes are only padding, "
                    "use --padded (padded=True)"
                )
        # The group was empty, or the next one has yet to show which bytes it held.
        return facts or [
            f"could not recover {counted(self.groups['lost'], 'group')} (byte range unknown)"
        ]
