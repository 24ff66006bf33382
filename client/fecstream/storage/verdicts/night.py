"""What a nightly run found and did."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from fecstream.storage.verdicts.result import Result
from fecstream.storage.verdicts.summary import Scrub, worst_margin


@dataclass
class Night(Scrub):
    """What a nightly run found and did. `counts` and `results` are for the files that it judged.

    >>> import pathlib
    >>> pathlib.Path("notes").mkdir()
    >>> _ = pathlib.Path("notes/all.txt").write_text("precious")
    >>> _ = fecstream.protect("notes", store="notes.store")
    >>> night = fecstream.maintain("notes", store="notes.store")
    >>> night.tree.outcome, night.held, night.counts["clean"]
    ('protected', [], 1)
    """

    tree: Result | None = None
    """The verdict on the whole: `protected` or `held`. None if an error kept it from either."""

    @property
    def held(self) -> list[str]:
        """The reasons, if the changes were held."""
        return list(self._fact("reasons") or ())

    @property
    def oldest_check_age(self) -> float | None:
        """In seconds."""
        age: float | None = self._fact("oldest_check_age_seconds")
        return age

    def _fact(self, name: str) -> Any:
        return self.tree.facts.get(name) if self.tree else None

    def _take(self, results: Iterable[Result], keep_clean: bool) -> None:
        try:
            self.gather(self._of_files(results), keep_clean, with_store=True)
        finally:
            held = (r.report for r in self.results if r.report and "held" in r.facts)
            self.corrected_symbols -= sum(report.corrected_symbols for report in held)
            # Volumes may be checked in which no file lies whole.
            self.bytes = self._fact("checked_bytes") or self.bytes
            margins = self.worst_margin, self._fact("margin")
            self.worst_margin = worst_margin(margins, self.counts["error"])

    def _of_files(self, results: Iterable[Result]) -> Iterator[Result]:
        for result in results:
            if result.path == self.path and result.outcome in ("protected", "held"):
                self.tree = result
            else:
                yield result

    def to_dict(self) -> dict[str, Any]:
        mine = {"held": self.held, "oldest_check_age_seconds": self.oldest_check_age}
        return super().to_dict() | mine

    @property
    def _saw_all(self) -> bool:
        """However little a night is told to check, it reads again where one had to leave damage."""
        return not (self.counts["error"] or {"unmounted", "other_tree"} & set(self.held))

    def _gauges(self) -> dict[str, float | None]:
        return super()._gauges() | {
            "maintain_held": bool(self.held) if self.tree else None,
            "maintain_oldest_check_age_seconds": self.oldest_check_age,
        }
