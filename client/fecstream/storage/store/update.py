"""Making a store, and bringing it up to date. Until the manifest is replaced, nothing else is."""

import contextlib
import time
from dataclasses import replace

import numpy as np

from fecstream import files
from fecstream.storage import progress, rules
from fecstream.storage.store import volumes
from fecstream.storage.store.changes import Changes
from fecstream.storage.store.history import History, Saved
from fecstream.storage.store.reading import Reads
from fecstream.storage.store.survey import Survey
from fecstream.storage.store.visit import Visit
from fecstream.storage.store.volumes import Recode, StoredVolume
from fecstream_codecs.base.buffers import Mask, Numbers
from fecstream_codecs.base.errors import FecError
from fecstream_codecs.formats.store.api import (
    NO_BASE,
    PLACE,
    UNSETTLED,
    VOLUME,
    Manifest,
    needs_base,
    placing,
)

# Linux writes a page back within this time, and the next write to it then changes the file's time.
_WRITEBACK_NANOSECONDS = 60 * 10**9


class Update:
    """`draft` has the settings of the new manifest. Masks are by the entries of `old`.

    That is the manifest in force, or an empty one if the store starts afresh.
    """

    def __init__(self, visit: Visit, draft: Manifest, changes: Changes) -> None:
        self._visit, self._folder, self._changes = visit, visit.folder, changes
        self._old, self._new = (old := visit.manifest), changes.entries
        self.survey = Survey(visit, changes.matching)
        self.manifest = replace(draft, generation=draft.generation + 1, entries=self._new)
        self.kept = np.zeros(len(old.entries), np.bool_)
        """The files that went into the history."""
        self.errors: dict[bytes, OSError] = {}
        """Of files that could not be read as they were listed."""
        self.coded_bytes = 0
        self._is_dropped = np.ones(len(old.places), np.bool_)
        self._is_dropped[changes.origins[changes.origins >= 0]] = False

    def run(self, in_force: Manifest, remembered: Mask, undid: int = 0) -> None:
        """Of the files that are replaced, those that are `remembered` go into the history."""
        folder, old = self._folder, self._old
        folder.renew_copies(in_force)
        folder.sweep(in_force)
        chosen = self._choose_volumes()
        if old is in_force and not chosen and self._is_as_before():
            self.manifest = old
            return
        history = History(folder, in_force, self._visit.spool)
        try:
            self._code(chosen)
            self._remember(history, remembered, undid)
            folder.commit(self.manifest)
        except BaseException:
            with contextlib.suppress(OSError, FecError):  # A full disk gets its room back.
                folder.sweep(folder.read_manifest())
            raise
        folder.sweep(self.manifest)
        if self.kept.any():
            history.prune()

    @property
    def damaged(self) -> Mask:
        """The files that stay protected, and are not what the store keeps."""
        flawed = np.array(list(self.survey.flaws), np.int64)
        damaged = self._old.entries.having(flawed[~self._is_dropped[flawed]])
        damaged[self._changes.suspects] = True
        return damaged & ~self._changes.matching.unknown

    def _is_as_before(self) -> bool:
        old, new = self._old, self.manifest
        settings = (old.root, old.excludes, old.overhead) == (new.root, new.excludes, new.overhead)
        in_place = np.array_equal(self._changes.origins, np.arange(len(old.places)))
        return settings and in_place and old.entries.same_listing(new.entries)

    def _choose_volumes(self) -> list[tuple[int | None, int]]:
        old, new, changes = self._old, self._new, self._changes
        kept = old.bytes_in_volumes(np.flatnonzero(~self._is_dropped))
        present = set(self._folder.names())
        names = (self._folder.volume(name).basename for name in old.volumes["name"].tolist())
        changed = np.array([name not in present for name in names], np.bool_)
        changed |= (kept < old.volumes["size"]) | (old.overhead != self.manifest.overhead)
        changed |= old.bytes_in_volumes(old.entries.pieces_of(changes.suspects)) > 0
        fresh = np.flatnonzero(changes.origins < 0)
        additions = np.bincount(new.owners[fresh], new.sizes(fresh)).astype(np.int64)
        overhead = self.manifest.overhead
        return placing.choose_volumes(kept, changed, additions, overhead, new.piece_size)

    def _code(self, plan: list[tuple[int | None, int]]) -> None:
        old, new, origins = self._old, self._new, self._changes.origins
        fresh, staying = np.flatnonzero(origins < 0), np.flatnonzero(origins >= 0)
        self._settle(np.flatnonzero(new.having(fresh)))
        successors = np.full(len(old.places), -1)
        successors[origins[staying]] = staying
        places, table = np.zeros(len(origins), PLACE), old.volumes.tolist()
        places[staying] = old.places[origins[staying]]
        chosen, weights = [number for number, _ in plan], [weight for _, weight in plan]
        hands = placing.deal(new.sizes(fresh), weights, new.piece_size) if plan else []
        shares = []
        for number, hand in zip(chosen, hands, strict=True):
            kept = successors[old.members(number)] if number is not None else fresh[:0]
            shares.append(np.sort(np.append(kept[kept >= 0], fresh[hand])))
        jobs = (self._job(*job) for job in zip(chosen, shares, strict=True))
        answers = zip(chosen, shares, volumes.run(jobs, self._visit.executor), strict=True)
        with progress.working_on(sum(int(new.sizes(share).sum()) for share in shares)) as advance:
            for number, pieces, answer in answers:
                for volume, which in answer.volumes:
                    places["volume"][pieces[which]] = len(table)
                    places["offset"][pieces[which]] = volume.offsets
                    new.digests[pieces[which]] = volume.digests
                    table.append((volume.name, volume.size))
                    self.coded_bytes += volume.size
                for piece, error in answer.errors.items():
                    self._unsettle(int(new.owners[pieces[piece]]), error)
                if number is not None:
                    self.survey.note(number, answer.findings)
                advance(int(new.sizes(pieces).sum()))
        used, places["volume"] = np.unique(places["volume"], return_inverse=True)
        self.manifest.volumes, self.manifest.places = np.array(table, VOLUME)[used], places

    def _job(self, number: int | None, pieces: Numbers) -> Recode:
        changes, old, new = self._changes, self._old, self._new
        origins, stored = changes.origins[pieces], None
        fresh = pieces[origins < 0]
        reads = Reads.of(changes.matching.tree, changes.sources[new.owners[fresh]], new, fresh)
        if number is not None:
            stored = StoredVolume.of(self._visit, number, changes.matching)
            offsets = old.places["offset"][origins[origins >= 0]]
            origins[origins >= 0] = np.searchsorted(stored.volume.offsets, offsets)
        settings = self._folder.place, self.manifest.overhead, new.piece_size
        return Recode(stored, origins, reads, *settings, self._visit.threads)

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

    def _remember(self, history: History, remembered: Mask, undid: int) -> None:
        old, changes, versions = self._old.entries, self._changes, {}
        for entry in np.flatnonzero(changes.replaced & remembered).tolist():
            dropped = [piece for piece in old.pieces(entry) if self._is_dropped[piece]]
            if all(piece in self.survey.patches for piece in dropped):
                versions[entry] = [self._with_base(entry, piece) for piece in dropped]
        versions = history.fitting(versions)
        # The pieces of an unsettled file are kept only since earlier versions may rest on them.
        self.kept[list(versions)] = True
        self.kept &= old.facts["modified"] != UNSETTLED
        pieces = [saved for version in versions.values() for saved in version]
        history.add(old.select(np.flatnonzero(self.kept)), pieces, undid)

    def _with_base(self, entry: int, piece: int) -> Saved:
        """A patch starts from what was read in the piece's place, which is now a piece itself."""
        old, patch = self._old.entries, self.survey.patches[piece]
        successor, base = int(self._changes.successors[entry]), NO_BASE
        later = self._new.pieces(successor) if successor >= 0 else range(0)
        number = piece - old.pieces(entry).start
        if number < len(later) and needs_base(self._visit.spool.get(patch._replace(length=1))):
            base = self._new.digests[later[number]].item()
        return Saved(old.digests[piece].item(), old.extent(piece)[1], base, patch)
