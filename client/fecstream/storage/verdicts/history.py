"""What `history` gives."""

from dataclasses import asdict, dataclass
from typing import Any


@dataclass(frozen=True)
class HistoryStep:
    """What one update, repair or revert replaced. `repair --revert --to` takes its number.

    >>> import pathlib
    >>> pathlib.Path("notes").mkdir()
    >>> for text in "first", "second":
    ...     _ = pathlib.Path("notes/a.txt").write_text(text)
    ...     _ = fecstream.protect("notes", store="notes.store", update=True)
    >>> [(s.step, s.paths, s.complete) for s in fecstream.history("notes", store="notes.store")]
    [(1, ['notes/a.txt'], True)]
    """

    step: int
    time: float | None
    """As a Unix time, if it is known."""
    files: int
    """Links count too, and folders do not."""
    complete: bool
    """Whether all of them can be brought back now."""
    cause: str
    """`change`, `rot`, `revert` or `unreadable`."""
    paths: list[str]
    lost: list[str]
    """Those of them that cannot be brought back."""

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        return asdict(self)
