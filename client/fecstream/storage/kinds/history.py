"""The sidecars that updates have replaced: NAME.parity.1 and on, the newest highest."""

from dataclasses import replace

from fecstream.storage.kinds.recognition import index_of
from fecstream.storage.kinds.sidecars import Protected, heal_file
from fecstream.storage.names import SIDECAR, kept_name
from fecstream.storage.places import Place
from fecstream.storage.rules import Intent
from fecstream.storage.steps.acting import Pen
from fecstream.storage.verdicts.result import Result
from fecstream_codecs.base.errors import FecError
from fecstream_codecs.formats.sidecar.api import FoundIndex, is_protected_content

MOST_KEPT = 8


class KeptSidecars:
    """A file of the user's that has one of these names is passed over, and never touched."""

    def __init__(self, file: Place, pen: Pen) -> None:
        self._sidecar, self._pen = file.plus(SIDECAR), pen
        self._slots: list[Place] = []
        self.kept: dict[Place, FoundIndex] = {}
        """The oldest first."""
        for number in range(1, MOST_KEPT + 1):
            slot = file.plus(kept_name(number))
            if not slot.is_link() and (found := index_of(slot)):
                self.kept[slot] = found
            if slot in self.kept or not (slot.is_file() or slot.is_link() or slot.is_folder()):
                self._slots.append(slot)

    @property
    def newest(self) -> Place | None:
        return next(reversed(self.kept), None)

    def keep(self, found: FoundIndex) -> tuple[Place, bool]:
        """Copy the present sidecar. Returns where to, and whether the oldest had to make room."""
        if (
            self.newest
            and self.kept[self.newest].layout.index.identity == found.layout.index.identity
        ):
            return self.newest, False  # An update was cut short after it had got this far.
        if not self._slots:
            raise FileExistsError(0, "other files have the names for its earlier sidecars")
        if full := len(self.kept) == len(self._slots):
            self.drop(next(iter(self.kept)))
        self._move_to(self._slots)
        self._pen.copy(self._sidecar, slot := self._slots[len(self.kept)])
        self.kept[slot] = found
        return slot, full

    def drop(self, kept: Place) -> None:
        self._pen.remove(kept)
        del self.kept[kept]

    def hand_over(self, heir: "KeptSidecars") -> None:
        """Follow a file that was renamed, unless its new name has a history of its own."""
        if not heir.kept and len(heir._slots) >= len(self.kept):
            self._move_to(heir._slots)

    def _move_to(self, slots: list[Place]) -> None:
        for old, new in zip(self.kept, slots, strict=False):
            if old != new:
                self._pen.rename(old, new)
        self.kept = dict(zip(slots, self.kept.values(), strict=False))


def revert_file(pair: Protected, intent: Intent, copy: Place | None, threads: int) -> Result:
    """Go one step back: to what is protected if it has changed since, else to what was before."""
    history = KeptSidecars(pair.file, pen := Pen(intent))
    forced = replace(intent, force=intent.force or not intent.output)
    kept, now = history.newest, heal_file(pair, Intent(scrubbing=True), None, threads)
    if now.outcome == "changed" and not (kept and _is_content_of(pair.file, history.kept[kept])):
        # In a folder, this may be an edit that the user never thought of undoing.
        return heal_file(pair, forced, copy, threads) if pair.named or intent.force else now
    if kept is None:
        if pair.named and now.outcome == "clean":
            raise FecError("no earlier content is kept for it, so there is nothing to revert")
        return heal_file(pair, intent, copy, threads)
    result = heal_file(replace(pair, sidecar=kept), forced, copy, threads)
    if result.outcome in ("repaired", "clean") and intent.writes and not intent.output:
        pen.rename(kept, pair.sidecar)
        result.outcome, result.notable = "repaired", True
        result.notes.append("reverted to the content from before the last update")
    return result


def _is_content_of(file: Place, found: FoundIndex) -> bool:
    """As after a revert through another hard link, or one that was cut short."""
    with file.open() as data:
        return is_protected_content(data, found.layout.index, threads=1)
