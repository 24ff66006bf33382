"""The verdict on one file, or on one set of shards."""

import enum
from dataclasses import dataclass, field
from typing import Any, Literal, get_args

from fecstream.files import BusyError, NoTemporaryRoomError, describe
from fecstream_codecs.base.errors import FormatError, printable
from fecstream_codecs.base.report import Report
from fecstream_codecs.base.wording import counted
from fecstream_codecs.formats.damage import Damage

Kind = Literal["container", "sidecar", "shards", "store", "file"]
Outcome = Literal[
    "held",
    "lost",
    "error",
    "missing",
    "repairable",
    "repaired",
    "changed",
    "unprotected",
    "pruned",
    "moved",
    "protected",
    "clean",
]
DECODED: tuple[Outcome, ...] = ("lost", "repairable", "repaired", "clean")
WORST_FIRST: tuple[Outcome, ...] = get_args(Outcome)


class Concern(enum.Enum):
    """What a run warns of at its end, in this order."""

    UNCHECKED = enum.auto()
    EMPTY_STORE = enum.auto()
    STORE_UNCHECKED = enum.auto()
    SPLIT_CUT_SHORT = enum.auto()
    PLACE_GONE = enum.auto()
    NAMESAKES = enum.auto()
    ONE_DISK = enum.auto()
    STEPS_GONE = enum.auto()
    STEPS_DROPPED = enum.auto()
    NOW_PROTECTED = enum.auto()
    BARRED = enum.auto()
    CROWDED = enum.auto()
    UNMOUNTED = enum.auto()
    LOOKS_LIKE_ROT = enum.auto()
    PAST_LOST = enum.auto()
    NO_UNDO = enum.auto()


@dataclass
class Result:
    """The verdict on one file, or on one set of shards.

    >>> with fecstream.open("a.fec", "wb") as file:
    ...     _ = file.write(b"precious")
    >>> (result,) = fecstream.verify("a.fec")
    >>> result.kind, result.outcome, result.size, result.margin
    ('container', 'clean', 8, 1.0)
    """

    path: str
    kind: Kind
    outcome: Outcome
    report: Report | None = None
    """None if nothing was decoded."""
    size: int = 0
    """Of the data."""
    notes: list[str] = field(default_factory=list)
    damage: dict[str, Damage] = field(default_factory=dict)
    """For each stored file that was examined."""
    facts: dict[str, Any] = field(default_factory=dict)
    """How the data is protected, and whatever else is particular to its kind."""
    notable: bool = False
    """Whether the user should hear of it even from a quiet run."""
    is_margin_known: bool = True
    heading: str = ""
    """What its line begins with, where the outcome's name would mislead."""
    folder: tuple[str, str | None] | None = None
    """The folder that has gone with it, and that folder's new name if it has one."""
    concerns: tuple[Concern, ...] = ()

    @property
    def margin(self) -> float | None:
        if self.outcome == "lost":
            return 0.0
        return self.report.margin if self.report and self.is_margin_known else None

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        head = {"path": self.path, "kind": self.kind, "outcome": self.outcome}
        if self.outcome == "error":
            return head | {"error": "; ".join(self.notes)}
        report = self.report.to_dict() if self.report else {"status": self.outcome}
        report |= {"margin": self.margin} if self.report else {}
        return head | report | {"data_bytes": self.size, **self.facts, "notes": self.notes}

    def verdict(self) -> str:
        notes = "; ".join(map(printable, self.notes))
        if self.report is None or self.outcome not in DECODED:
            return ": ".join(filter(None, (self.heading or self.outcome, notes)))
        done = self.outcome != "repairable"
        repaired = "repaired" if done else "damaged but repairable"
        if self.kind != "store" or self.report.lost:
            summary = self.report.summary(repaired, done)
        elif self.report.status == "clean":
            summary = f"clean: no damage in {counted(self.size, 'byte')}"
        else:
            # A store's report counts a block for each byte, which would mean nothing to a user.
            margin = "" if self.margin is None else f"; margin {self.margin:.0%}"
            if not (wrong := self.report.corrected_symbols):
                return f"{repaired}: {notes or 'its content was found whole'}{margin}"
            summary = f"{repaired}: {_mending(wrong, self.size, done)}{margin}"
        return f"{summary}; {notes}" if notes else summary

    @property
    def details(self) -> str:
        return self.verdict().partition(": ")[2]

    def __str__(self) -> str:
        return f"{printable(self.path)}: {self.verdict()}"


def _mending(wrong: int, size: int, done: bool) -> str:
    if wrong == size:
        return f"{'rebuilt' if done else 'can rebuild'} {counted(size, 'byte')}"
    amount = f"{wrong:,} of {size:,} bytes" if size else counted(wrong, "byte")
    return f"{'corrected' if done else 'can correct'} {amount}"


def failure(name: str, error: Exception, kind: Kind = "file") -> Result:
    name = error.filename if isinstance(error, NoTemporaryRoomError) else name
    message = describe(error).removeprefix(f"{printable(name)}: ")
    facts = {"absent": True} if isinstance(error, FileNotFoundError) else {}
    facts |= {"unrecognised": True} if isinstance(error, FormatError) else {}
    return Result(name, kind, "error", notes=[message], facts=facts)


def verdict_on(name: str, error: Exception, kind: Kind) -> Result:
    """As `failure`, but a file that someone is at work on has only changed."""
    result = failure(name, error, kind)
    if isinstance(error, BusyError):
        result.outcome, result.notable = "changed", True
    return result


def outcome_of(report: Report, written: bool) -> Outcome:
    return "repairable" if report.status == "repaired" and not written else report.status
