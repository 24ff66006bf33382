"""Which volumes an update codes, and where each piece then lies."""

import functools
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from fecstream.storage.store.changes import Succession
from fecstream.storage.store.reading import read_digests
from fecstream.storage.store.visit import Visit
from fecstream_codecs.base.buffers import Mask, Numbers
from fecstream_codecs.formats.store.api import GUEST, PLACE, VOLUME, Manifest, placing, promises


class VolumePlan:
    """Volumes have their old numbers, and new ones follow. Those in `stale` must be coded again.

    With None for that, no old volume is touched.
    """

    def __init__(
        self, visit: Visit, draft: Manifest, changes: Succession, stale: Mask | None
    ) -> None:
        self._visit, self._draft, self._changes = visit, draft, changes
        old, origins = visit.manifest, changes.origins
        self._old_homes = np.append(old.places["volume"].astype(np.int64), -1)[origins]
        self.homes = self._old_homes.copy()
        """Of each new piece."""
        self.shrunk = old.bytes_in_volumes(np.flatnonzero(changes.dropped)) > 0
        """The old volumes that lose pieces, which are read to keep those in the history."""
        self.hosts = np.bincount(old.guests["volume"], minlength=len(old.volumes)) > 0
        self.coded = np.zeros_like(self.hosts) if stale is None else stale | self._unfit()
        self._add_fresh_pieces(np.flatnonzero(~self.hosts & (stale is not None)))
        if stale is not None:
            self._spread()

    @property
    def is_read(self) -> Mask:
        """The old volumes that are read whole, to be coded or to have their pieces moved."""
        count = len(self.shrunk)
        is_emptied = np.bincount(self.homes, minlength=count)[:count] == 0
        return np.asarray(self.shrunk | self.coded[:count] | is_emptied)

    @property
    def is_read_afresh(self) -> Mask:
        """The pieces that no old volume hands on: those that are new, or move to another."""
        return np.asarray(self.homes != self._old_homes)

    def shares(self) -> dict[int, Numbers]:
        """The new pieces of each volume that is coded, and none for one that is only read."""
        order = np.flatnonzero(self.coded[self.homes])
        order = order[np.argsort(self.homes[order], kind="stable")]
        counts = np.bincount(self.homes[order], minlength=len(self.coded))
        hands, read = np.split(order, np.cumsum(counts)), set(np.flatnonzero(self.shrunk).tolist())
        return {volume: hand for volume, hand in enumerate(hands) if len(hand) or volume in read}

    def _unfit(self) -> Mask:
        """Deleted files may leave small gaps, where that spares the coding of several volumes."""
        old, changes = self._visit.manifest, self._changes
        guests = old.guests[~changes.dropped[old.guests["piece"]]]
        gaps = old.volumes["size"] - old.bytes_in_volumes(np.flatnonzero(~changes.dropped))
        sizes = old.entries.sizes(guests["piece"])
        gaps -= np.bincount(guests["volume"], sizes, len(gaps)).astype(np.int64)
        edited = changes.dropped & (changes.successors >= 0)[old.entries.owners]
        is_small = gaps <= placing.GAP_SHARE * old.overhead * old.volumes["size"]
        may_stay = is_small & ~self.hosts & (old.bytes_in_volumes(np.flatnonzero(edited)) == 0)
        if np.count_nonzero(may_stay & self.shrunk) < 2:
            may_stay &= ~self.shrunk
        return np.asarray((gaps > 0) & ~may_stay)

    def _add_fresh_pieces(self, open_to: Numbers) -> None:
        old, new = self._visit.manifest, self._draft.entries
        if not len(fresh := np.flatnonzero(self.homes < 0)):
            return
        kept = old.bytes_in_volumes(np.flatnonzero(~self._changes.dropped))[open_to]
        additions = np.bincount(new.owners[fresh], sizes := new.sizes(fresh)).astype(np.int64)
        takers = placing.choose_volumes(
            kept, self.coded[open_to], additions, self._draft.overhead, new.piece_size
        )
        hands = placing.deal(sizes, [weight for _, weight in takers], new.piece_size)
        for (taker, _), hand in zip(takers, hands, strict=True):
            self._give(None if taker is None else open_to[taker], fresh[hand])

    def _give(self, volume: int | None, pieces: Numbers) -> None:
        if volume is None:
            volume, self.coded = len(self.coded), np.append(self.coded, True)
        self.homes[pieces], self.coded[volume] = volume, True

    def _spread(self) -> None:
        """Deal some volumes out again, if a file that we promise to rebuild is crowded in one.

        So is one that holds only what was once lost. Pieces move only if they are intact, since
        their new volume has no way to mend them.
        """
        planned, lonely = self._as_planned(), np.zeros(len(self.coded), np.bool_)
        crowded, new = promises.broken_promises(planned), planned.entries
        hosts = np.flatnonzero(self.hosts & self.coded[: len(self.hosts)])
        lonely[hosts] = planned.volumes["size"][hosts] > 0
        if not (len(crowded) or lonely.any()):
            return
        pinned, checked = np.zeros((2, len(self.coded)), np.bool_)
        choose = functools.partial(promises.volumes_to_pool, planned, crowded, lonely=lonely)
        while ((pool := choose(cheap=self.coded, pinned=pinned)) & ~checked).any():
            moving = np.flatnonzero((pool & ~checked)[self.homes] & (self._old_homes >= 0))
            sources = self._changes.sources[new.owners[moving]]
            found, _ = read_digests(self._visit.tree, sources, new, moving, self._visit.threads)
            pinned[self.homes[moving[found != new.digests[moving]]]] = True
            checked |= pool
        if len(pieces := np.flatnonzero(pool[self.homes])):
            before = self.homes.copy(), self.coded.copy()
            for hand in placing.deal_afresh(new.sizes(pieces), new.piece_size):
                self._give(None, pieces[hand])
            still = promises.broken_promises(self._as_planned())
            if len(still) >= len(crowded) + (lonely & pool).any():
                self.homes, self.coded = before

    def _as_planned(self) -> Manifest:
        old, new, shares = self._visit.manifest, self._draft.entries, self.shares()
        if not shares and np.array_equal(self._changes.origins, np.arange(len(old.places))):
            return old
        volumes, places = np.zeros(len(self.coded), VOLUME), np.zeros(len(self.homes), PLACE)
        volumes[: len(old.volumes)], places["volume"] = old.volumes, self.homes
        places["offset"] = np.append(old.places["offset"], 0)[self._changes.origins]
        for volume, pieces in shares.items():
            if self.coded[volume]:
                sizes = new.sizes(pieces)
                volumes["size"][volume] = sizes.sum()
                places["offset"][pieces] = np.cumsum(sizes) - sizes
        guests = self.staying_guests()
        guests = guests[~self.coded[guests["volume"]]]
        return replace(self._draft, volumes=volumes, places=places, guests=guests)

    def staying_guests(self) -> NDArray[np.void]:
        """The old manifest's, under the new numbers of their pieces."""
        old, origins = self._visit.manifest, self._changes.origins
        guests = old.guests[~self._changes.dropped[old.guests["piece"]]]
        if len(guests):
            order = np.argsort(origins)
            guests["piece"] = order[np.searchsorted(origins, guests["piece"], sorter=order)]
        return np.asarray(guests, GUEST)
