"""The sidecars that updates have replaced: NAME.parity.1 and on, the newest highest."""

from fecstream.storage.kinds.recognition import index_of
from fecstream.storage.names import SIDECAR, kept_name
from fecstream.storage.places import Place
from fecstream_codecs.formats.sidecar.api import FoundIndex

MOST_KEPT = 8


class KeptSidecars:
    """A file of the user's that has one of these names is passed over, and never touched."""

    def __init__(self, file: Place) -> None:
        self._sidecar = file.plus(SIDECAR)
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
        self._sidecar.copy_to(slot := self._slots[len(self.kept)])
        self.kept[slot] = found
        return slot, full

    def drop(self, kept: Place) -> None:
        kept.remove()
        del self.kept[kept]

    def hand_over(self, heir: "KeptSidecars") -> None:
        """Follow a file that was renamed, unless its new name has a history of its own."""
        if not heir.kept and len(heir._slots) >= len(self.kept):
            self._move_to(heir._slots)

    def _move_to(self, slots: list[Place]) -> None:
        for old, new in zip(self.kept, slots, strict=False):
            if old != new:
                old.rename(new)
        self.kept = dict(zip(slots, self.kept.values(), strict=False))
