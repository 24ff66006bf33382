"""Making a store, and bringing it up to date. Until the manifest is replaced, nothing else is."""

import contextlib
import itertools
import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from fecstream import files
from fecstream.storage import progress, rules
from fecstream.storage.places.disk import LocalPlace
from fecstream.storage.places.waiting import tidying
from fecstream.storage.store import volumes
from fecstream.storage.store.changes import Succession
from fecstream.storage.store.folder import room_to_store
from fecstream.storage.store.history import History, Saved
from fecstream.storage.store.planning import VolumePlan
from fecstream.storage.store.reading import Reads
from fecstream.storage.store.recoding import Recode
from fecstream.storage.store.survey import Survey
from fecstream.storage.store.syncing import Syncer
from fecstream.storage.store.tree import among
from fecstream.storage.store.visit import Visit
from fecstream.storage.store.volumes import StoredVolume
from fecstream_codecs.base.buffers import Mask, Numbers
from fecstream_codecs.formats.store.api import (
    GUEST,
    NO_BASE,
    PLACE,
    UNSETTLED,
    VOLUME,
    Entries,
    Manifest,
    needs_base,
    parity_size,
    placing,
)

# Linux writes a page back within this time, and the next write to it then changes the file's time.
_WRITEBACK_NANOSECONDS = 60 * 10**9
# At most, in a list of files: for each entry besides its path, and for each piece or patch.
_ENTRY_BYTES, _PIECE_BYTES = 40, 64


class Update:
    """`draft` has the settings of the new manifest. Masks are by the entries of the visit's.

    That is the manifest in force, or an empty one if the store starts afresh. A `survey` may be
    given to note what the old volumes show, with patches for the `mendable` pieces that are wrong.
    """

    def __init__(
        self,
        visit: Visit,
        draft: Manifest,
        changes: Succession,
        survey: Survey | None = None,
        mendable: Mask | None = None,
    ) -> None:
        self._visit, self._folder, self._changes = visit, visit.folder, changes
        self._old, self._new = visit.manifest, changes.entries
        self.survey = survey or Survey(visit, changes.matching)
        self._patched = changes.dropped if mendable is None else changes.dropped | mendable
        self.manifest = replace(draft, generation=draft.generation + 1, entries=self._new)
        self.kept = np.zeros(len(self._old.entries), np.bool_)
        """The files that the history can bring back."""
        self.step: int | None = None
        self.errors: dict[bytes, OSError] = {}
        """Of files that could not be read as they were listed."""
        self.coded_bytes = self.peak_bytes = 0
        """The peak is the most by which the store can grow while this runs."""

    def plan(self, stale: Iterable[int] = (), *, only_adds: bool = False) -> VolumePlan:
        """The `stale` volumes are coded in any case."""
        old = self._old
        coded = old.bytes_in_volumes(old.entries.pieces_of(self._changes.suspects)) > 0
        coded[[*stale, *self.absent_volumes()]] = True
        coded |= old.overhead != self.manifest.overhead
        return VolumePlan(self._visit, self.manifest, self._changes, None if only_adds else coded)

    def absent_volumes(self) -> Numbers:
        present, names = set(self._folder.names()), self._old.volumes["name"].tolist()
        return np.flatnonzero([self._folder.volume(n).basename not in present for n in names])

    def run(
        self,
        in_force: Manifest,
        causes: Mapping[int, int],
        plan: VolumePlan | None = None,
        vet: Callable[[], None] = lambda: None,
    ) -> None:
        """The files that have `causes` go into the history.

        `vet` is called once all has been read. If it raises, the store stays as it was.
        """
        folder, old, plan = self._folder, self._old, plan or self.plan()
        folder.renew_copies(in_force)
        folder.sweep(in_force)
        if not (shares := plan.shares()) and old is in_force and self._is_as_before():
            vet()
            self.manifest = old
            return
        history = History(self._visit, replace(in_force, keep=self.manifest.keep))
        self.peak_bytes = self._peak(plan, shares)
        history.make_room(self.peak_bytes)
        try:
            is_here = isinstance(folder.place, LocalPlace) and not self._visit.executor
            with Syncer() if is_here else contextlib.nullcontext() as syncer:
                self._code(plan, shares, syncer)
            vet()
            self._remember(history, causes)
            self.manifest.last_step = max([*folder.steps(), self.step or in_force.last_step])
            folder.commit(self.manifest)
        except BaseException:
            with tidying():  # A full disk gets its room back.
                folder.sweep(found := folder.read_manifest())
                if self.step and found.generation < self.manifest.generation:
                    folder.remove(folder.step(self.step))
            raise
        folder.sweep(self.manifest)

    @property
    def damaged(self) -> Mask:
        """The files that stay protected, and are not what the store keeps."""
        flawed = np.array(list(self.survey.flaws), np.int64)
        damaged = self._old.entries.having(flawed[~self._changes.dropped[flawed]])
        damaged[self._changes.suspects] = True
        return damaged & ~(self._changes.matching.unknown | self._changes.matching.barred)

    def _is_as_before(self) -> bool:
        old, new = self._old, self.manifest
        names = "root", "excludes", "overhead", "keep", "listed", "mounts"
        settings = all(getattr(old, name) == getattr(new, name) for name in names)
        in_place = np.array_equal(self._changes.origins, np.arange(len(old.places)))
        return settings and in_place and old.entries.same_listing(new.entries)

    def _peak(self, plan: VolumePlan, shares: dict[int, Numbers]) -> int:
        """New volumes lie beside the old until the end, and so does one copy of the manifest."""
        old, new, changes, overhead = self._old, self._new, self._changes, self.manifest.overhead
        hands = (new.sizes(share) for share in shares.values())
        sizes = (
            int(hand[part].sum()) for hand in hands for part in placing.split(hand, new.piece_size)
        )
        parity = sum(parity_size(size, overhead) for size in sizes)
        dropped, read = np.flatnonzero(changes.dropped), old.volumes["size"][plan.shrunk].tolist()
        # Nothing is kept that the parity could not rebuild.
        step = min(
            int(old.entries.sizes(dropped).sum()), sum(parity_size(n, old.overhead) for n in read)
        )
        step += _listing_size(old.entries, changes.replaced) + _PIECE_BYTES * len(dropped)
        is_new = np.append(changes.matching.is_new, False)[changes.sources]
        growth = _listing_size(new, is_new | new.having(changes.origins < 0))
        growth += _PIECE_BYTES * int(np.count_nonzero(plan.is_read_afresh))
        manifests = self._folder.manifest_size + 3 * room_to_store(growth)
        return parity + (room_to_store(step) if step else 0) + manifests

    def _code(self, plan: VolumePlan, shares: dict[int, Numbers], syncer: Syncer | None) -> None:
        old, new, origins = self._old, self._new, self._changes.origins
        self._settle(np.flatnonzero(new.having(origins < 0)))
        places, table = np.zeros(len(origins), PLACE), old.volumes.tolist()
        places[origins >= 0] = old.places[origins[origins >= 0]]
        guests, afresh = [plan.staying_guests()], plan.is_read_afresh
        jobs = (self._job(n, pieces, afresh[pieces], syncer) for n, pieces in shares.items())
        answers = zip(shares.items(), volumes.run(jobs, self._visit.executor), strict=True)
        with progress.working_on(sum(int(new.sizes(s).sum()) for s in shares.values())) as advance:
            for (number, pieces), answer in answers:
                left = np.ones(len(pieces), np.bool_)
                before = places[pieces]
                for volume, which in answer.volumes:
                    self._require_unchanged(pieces[which], volume.digests)
                    places["volume"][pieces[which]] = len(table)
                    places["offset"][pieces[which]] = volume.offsets
                    new.digests[pieces[which]], left[which] = volume.digests, False
                    table.append((volume.name, volume.size))
                    self.coded_bytes += volume.size
                if left.any():  # What is beyond repair stays, and so does all that may yet mend it.
                    moved = ~left & ~afresh[pieces]
                    guests.append(np.zeros(np.count_nonzero(moved), GUEST))
                    guests[-1]["piece"] = pieces[moved]
                    guests[-1][["volume", "offset"]] = before[moved]
                for piece, error in answer.errors.items():
                    if origins[pieces[piece]] < 0:
                        self._unsettle(int(new.owners[pieces[piece]]), error)
                if number < len(old.volumes):
                    self.survey.note(number, answer.findings)
                advance(int(new.sizes(pieces).sum()))
        used, places["volume"] = np.unique(places["volume"], return_inverse=True)
        visiting = np.concatenate(guests)
        visiting = visiting[np.isin(visiting["volume"], used)]
        visiting["volume"] = np.searchsorted(used, visiting["volume"])
        self.manifest = replace(
            self.manifest, volumes=np.array(table, VOLUME)[used], places=places, guests=visiting
        )

    def _require_unchanged(self, pieces: Numbers, digests: NDArray[np.void]) -> None:
        """A piece that moves was intact a moment ago, and is read again with no parity at hand."""
        new, is_known = self._new, self._changes.origins[pieces] >= 0
        if len(wrong := pieces[is_known & (digests != new.digests[pieces])]):
            path = new.paths[new.owners[wrong[0]]]
            raise files.modified_meanwhile(self._visit.tree.name_of(path))

    def _job(self, number: int, pieces: Numbers, afresh: Mask, syncer: Syncer | None) -> Recode:
        changes, old, new = self._changes, self._old, self._new
        origins, stored = np.full(len(pieces), -1), None
        dropped = patched = changes.dropped[:0]
        fresh = pieces[afresh]
        reads = Reads.of(changes.matching.tree, changes.sources[new.owners[fresh]], new, fresh)
        if number < len(old.volumes):
            stored = StoredVolume.of(self._visit, number, changes.matching)
            members, is_home = old.members(number), old.is_home(number)
            dropped, patched = changes.dropped[members] & is_home, self._patched[members] & is_home
            offsets = old.places["offset"][changes.origins[pieces[~afresh]]]
            origins[~afresh] = np.searchsorted(stored.volume.offsets, offsets)
        settings = self._folder, self.manifest.overhead, new.piece_size, self._visit.threads
        return Recode(stored, dropped, patched, origins, reads, *settings, syncer)

    def _settle(self, entries: Numbers) -> None:
        """See to it that any write to these files from now on will change their times."""
        times, now = self._new.facts["modified"][entries], time.time_ns()
        recent = (times > now - _WRITEBACK_NANOSECONDS) & (times <= now)
        for entry in entries[recent].tolist():
            place = self._changes.matching.tree.place(self._new.paths[entry])
            with contextlib.suppress(OSError):  # Reading it will name the cause.
                if place.is_in_use():
                    with place.open() as source:
                        if not source.sync():
                            self._unsettle(entry, files.in_use(place.name))
        if recent.any():
            rules.wait_until_edits_show(int(times[recent].max()))

    def _unsettle(self, entry: int, error: OSError) -> None:
        self._new.facts["modified"][entry] = UNSETTLED
        self.errors[self._new.paths[entry]] = error

    def _remember(self, history: History, causes: Mapping[int, int]) -> None:
        """What cannot be kept is listed too, so that a revert names it, and it is known again."""
        old, changes, pieces = self._old.entries, self._changes, list[Saved]()
        is_needed = changes.dropped & ~among(old.digests, self._new.digests, changes.dropped)
        for entry in causes:
            saved = {piece: self._saved(entry, piece) for piece in old.pieces(entry)}
            self.kept[entry] = all(saved[piece] or not is_needed[piece] for piece in saved)
            pieces += filter(None, saved.values()) if self.kept[entry] else ()
        # The pieces of an unsettled file are kept only since earlier versions may rest on them.
        self.kept &= (is_settled := old.facts["modified"] != UNSETTLED)
        listed = [entry for entry in causes if is_settled[entry]]
        self.step = history.add(
            old.select(np.array(listed, np.int64)), [causes[e] for e in listed], pieces
        )

    def _saved(self, entry: int, piece: int) -> Saved | None:
        """A patch starts from what was read in the piece's place, which is now a piece itself."""
        old, patch = self._old.entries, self.survey.patches.get(piece)
        successor, base = int(self._changes.successors[entry]), NO_BASE
        if patch is None:
            return None
        if needs_base(self._visit.spool.get(patch._replace(length=1))) and successor >= 0:
            if entry in self.survey.errors or self._new.paths[successor] in self.errors:
                return None  # It changed between the two readings.
            later = self._new.pieces(successor)[piece - old.pieces(entry).start :]
            base = self._new.digests[later[0]].item() if later else NO_BASE
        return Saved(old.digests[piece].item(), old.extent(piece)[1], base, patch)


def _listing_size(entries: Entries, which: Mask) -> int:
    paths = itertools.compress(entries.paths, which.tolist())
    return sum(map(len, paths)) + _ENTRY_BYTES * int(which.sum())
