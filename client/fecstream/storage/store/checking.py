"""One night's reading of a tree: some of its volumes, and all of each file that is amiss."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fecstream.storage.store.heal import Healing
from fecstream.storage.store.matching import Matching
from fecstream.storage.store.survey import Survey
from fecstream.storage.store.visit import Visit
from fecstream.storage.store.volumes import Wants
from fecstream.storage.verdicts.result import Result
from fecstream_codecs.base.buffers import Mask, Numbers


def as_scrub(visit: Visit) -> Visit:
    return replace(visit, intent=replace(visit.intent, protects=False, update=False))


class Checking:
    """An update shares its survey, so what that reads to code again is not read to be checked."""

    def __init__(self, visit: Visit, matching: Matching) -> None:
        self._visit, self._matching, self._old = visit, matching, matching.old
        self.survey = Survey(visit, matching)
        self.healing = Healing(as_scrub(visit), [b""], matching)
        self._stays = ~(matching.modified | matching.absent | matching.unknown | matching.barred)
        self.mendable: Mask = (self._stays & visit.intent.writes)[self._old.owners]
        """The pieces that get patches, if they have rotted."""
        self.volumes = np.zeros(len(visit.manifest.volumes), np.bool_)
        """Those that have been read."""
        self._strays = np.zeros(len(self._old.owners), np.bool_)
        """The pieces that have been read apart from their volumes."""

    @property
    def _is_read(self) -> Mask:
        return np.asarray(self._strays | self.volumes[self._visit.manifest.places["volume"]])

    def check(self, volumes: Numbers) -> None:
        """With their parity, which is written anew if it is damaged."""
        self.volumes[volumes] = True
        wanted = np.isin(self._visit.manifest.places["volume"], volumes)
        self._read(wanted & ~self._matching.unknown[self._old.owners], volumes)

    def _read(self, wanted: Mask, whole: Numbers) -> None:
        wants = Wants(wanted=wanted, patched=self.mendable, copied=np.zeros_like(wanted))
        self.survey.run(wants, whole=whole.tolist(), renew=self._visit.intent.writes)

    def _pieces(self, *, lost: bool) -> Numbers:
        flaws = self.survey.flaws.items()
        return np.array([piece for piece, f in flaws if f.symbols is None or not lost], np.int64)

    @property
    def beyond_parity(self) -> Mask:
        """The entries that cannot be rebuilt now, or not read."""
        beyond = self._old.having(self._pieces(lost=True))
        beyond[list(self.survey.errors)] = True
        return beyond

    def _damaged(self) -> Mask:
        damaged = self._old.having(self._pieces(lost=False)) | self._matching.resized
        damaged[list(self.survey.errors)] = True
        return np.asarray(damaged & self._stays)

    def follow_up(self) -> None:
        """A file is repaired as a whole, so read the rest of each, which may show more damage."""
        while (unread := self._damaged()[self._old.owners] & ~self._is_read).any():
            self._strays |= unread
            self._read(unread, np.empty(0, np.int64))

    def starved(self, dropped: Mask) -> Numbers:
        """The damaged files that the parity might mend, if these pieces did not take it up.

        Say that a tenth of a volume has been deleted and a twentieth has rotted. Its parity can
        rebuild either but not both, so the deleted files should be put back before they are let go.
        """
        manifest, lost, flaws = self._visit.manifest, self._pieces(lost=True), self.survey.flaws
        homes, count = manifest.places["volume"], len(manifest.volumes)
        is_taken_up = np.bincount(homes[lost[dropped[lost]]], minlength=count) > 0
        rotten = lost[self._stays[self._old.owners[lost]] & ~dropped[lost]]
        wrong = self._old.sizes(rotten) - [flaws[piece].intact for piece in rotten.tolist()]
        parity = manifest.overhead * manifest.volumes["size"]
        fits = np.bincount(homes[rotten], wrong, count) < parity
        starved = self._old.having(rotten[(is_taken_up & fits)[homes[rotten]]])
        starved[list(self.survey.errors)] = False
        return np.flatnonzero(starved)

    def lost_under_new_names(self) -> list[int]:
        """One file may move and rot. Several that move and are ruined suggest ransomware."""
        is_lost = self._old.having(self._pieces(lost=True))
        lost = [entry for entry in self._matching.strayed if is_lost[entry]]
        return lost if len(lost) > 1 else []

    def verdicts(self, judged: Mask) -> Iterator[Result]:
        """Repair rot. A file of which only a part was read gets no verdict."""
        is_known = ~self._old.having(~self._is_read) & ~self._matching.unknown
        yield from self.healing.verdicts(judged & is_known, self.survey)

    def unmended(self) -> Mask:
        """The pieces in which damage is left, once the verdicts are given."""
        left, pieces = self._damaged(), np.zeros(len(self._old.owners), np.bool_)
        left[self.healing.restored] = False
        pieces[self._pieces(lost=False)] = True
        pieces[self._old.pieces_of(np.array(list(self.survey.errors), np.int64))] = True
        return np.asarray(pieces & left[self._old.owners])

    @property
    def margin(self) -> float | None:
        loads = [load for load in self.survey.volume_loads.values() if not math.isnan(load)]
        return 1 - max(loads) if loads else None

    def totals(self) -> dict[str, float | None]:
        read = np.flatnonzero(self._is_read & ~self._matching.unknown[self._old.owners])
        return {
            "checked_volumes": int(self.volumes.sum()),
            "checked_bytes": int(self._old.sizes(read).sum()),
            "margin": self.margin,
        }
