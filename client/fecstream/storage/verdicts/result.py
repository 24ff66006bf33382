"""The verdict on one file, or on one set of shards."""

from dataclasses import dataclass, field
from typing import Any, Literal, get_args

from fecstream.files import BusyError, describe
from fecstream_codecs.base.errors import printable
from fecstream_codecs.base.report import Report
from fecstream_codecs.base.wording import counted
from fecstream_codecs.formats.damage import Damage

Kind = Literal["container", "sidecar", "shards", "store", "file"]
Outcome = Literal[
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
_DECODED: tuple[Outcome, ...] = ("lost", "repairable", "repaired", "clean")
WORST_FIRST: tuple[Outcome, ...] = get_args(Outcome)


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

    @property
    def margin(self) -> float | None:
        return self.report.margin if self.report else 0.0 if self.outcome == "lost" else None

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        head = {"path": self.path, "kind": self.kind, "outcome": self.outcome}
        if self.outcome == "error":
            return head | {"error": "; ".join(self.notes)}
        report = self.report.to_dict() if self.report else {"status": self.outcome}
        return head | report | {"data_bytes": self.size, **self.facts, "notes": self.notes}

    def verdict(self) -> str:
        notes = "; ".join(map(printable, self.notes))
        if self.report is None or self.outcome not in _DECODED:
            return f"{self.outcome}: {notes}" if notes else self.outcome
        done = self.outcome != "repairable"
        repaired = "repaired" if done else "damaged but repairable"
        if self.kind != "store" or self.report.lost:
            summary = self.report.summary(repaired, done)
        elif self.report.status == "clean":
            summary = f"clean: no damage in {counted(self.size, 'byte')}"
        else:
            # A store's report counts a block for each byte, which would mean nothing to a user.
            margin = f"margin {self.report.margin:.0%}"
            if not self.report.corrected_symbols:
                return f"{repaired}: {notes or 'its content was found whole'}; {margin}"
            summary = (
                f"{repaired}: {_mending(self.report.corrected_symbols, self.size, done)}; {margin}"
            )
        return f"{summary}; {notes}" if notes else summary

    @property
    def details(self) -> str:
        return self.verdict().partition(": ")[2]

    def __str__(self) -> str:
        return f"{printable(self.path)}: {self.verdict()}"


def _mending(wrong: int, size: int, done: bool) -> str:
    if wrong == size:
        return f"{'rebuilt' if done else 'can rebuild'} {counted(size, 'byte')}"
    return f"{'corrected' if done else 'can correct'} {wrong:,} of {size:,} bytes"


def failure(name: str, error: Exception, kind: Kind = "file") -> Result:
    message = describe(error).removeprefix(f"{printable(name)}: ")
    facts = {"absent": True} if isinstance(error, FileNotFoundError) else {}
    return Result(name, kind, "error", notes=[message], facts=facts)


def verdict_on(name: str, error: Exception, kind: Kind) -> Result:
    """As `failure`, but a file that someone is at work on has only changed."""
    result = failure(name, error, kind)
    if isinstance(error, BusyError):
        result.outcome, result.notable = "changed", True
    return result


def outcome_of(report: Report, written: bool) -> Outcome:
    return "repairable" if report.status == "repaired" and not written else report.status
