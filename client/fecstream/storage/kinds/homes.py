"""Where the missing shards of a set belong."""

import itertools
import math
from collections import Counter
from collections.abc import Sequence

from fecstream.storage.kinds.gathering import Gathering
from fecstream.storage.kinds.marks import has_mark
from fecstream.storage.kinds.replacing import shards_named
from fecstream.storage.kinds.set_target import SetTarget
from fecstream.storage.names import MARK, set_name, shard_stem
from fecstream.storage.places import Place
from fecstream.storage.rules import Intent
from fecstream_codecs.base.buffers import ceil_div


class Homes:
    """Each goes where it was, if that shows, and else to the folder with the fewest."""

    def __init__(self, target: SetTarget, gathering: Gathering, intent: Intent) -> None:
        self._target, self._intent, self._set = target, intent, gathering.set
        self._numbers, self._ours = gathering.numbers, {*gathering.ruined, *gathering.sources}
        self._stem = set_name(next(iter(self._numbers)).basename)
        self._load = Counter(map(_folder, self._numbers))
        self._holders, m = list(self._load), self._set.m
        # A set that is spread must stay so: more than m on one disk could not be made up for.
        is_apart = max(self._load.values()) <= m
        self._most = m if is_apart and len(self._holders) > 1 and not intent.output else math.inf
        self.is_dealt = is_apart and not intent.output and self._was_dealt()
        """Whether `split` spread it, so that its places have marks."""
        if self.is_dealt:
            even = ceil_div(self._set.total, self._set.places or self._set.total)
            self._most = max(even, *self._load.values())
        self._vacant = self._vacant_folders() if is_apart and gathering.missing else []
        self.folders = len(self._holders) + len(self._vacant)
        self.places: dict[int, Place] = {}
        self.in_the_way: dict[str, None] = {}
        self.unmarked: dict[str, None] = {}
        """The folders that would get some, if anything showed that their disks are mounted."""
        self._remnants = [*gathering.ruined, *gathering.unreachable]
        self._remnants += [place for place in target.sidecars if place not in target.places]
        self._unreachable = set(map(_folder, gathering.unreachable))
        for number in gathering.missing:
            if folder := self._assign(number):
                self.places[number] = gathering.name_in(folder, number, intent)

    def _assign(self, number: int) -> Place | None:
        """Gives its folder, if it may be written there now."""
        former = (_folder(p) for p in self._remnants if shard_stem(p.basename, number) is not None)
        folder = (was_in := next(former, None)) or self._choose(number)
        if self._load[folder] >= self._most:
            return None
        self._load[folder] += 1
        self._numbers[folder.child(f"{number}")] = number
        # It may only be out of sight, so a folder that has its share then gets no more.
        is_surplus = not (was_in or folder in self._vacant) and (
            self._target.unread or self._unreachable
        )
        if is_surplus or folder in self._unreachable or self._is_unread(folder):
            return None
        # Beside another set of its name, it would need a name that `split -f` would not replace.
        is_careful = self.is_dealt or (self._intent.scrubbing and folder in self._vacant)
        if is_careful and (others := set(shards_named(self._stem, [folder])) - self._ours):
            self.in_the_way |= dict.fromkeys(sorted(place.name for place in others))
            return None
        is_unwatched = self.is_dealt and self._intent.scrubbing and not was_in
        if is_unwatched and folder in self._vacant and not has_mark(folder):
            self.unmarked[folder.name.rstrip("/")] = None
            return None
        return folder

    def _was_dealt(self) -> bool:
        """Format 1 does not say, but its places have marks all the same."""
        return self._set.places > 1 if self._set.places else all(map(has_mark, self._holders))

    def _choose(self, number: int) -> Place:
        """`split` gave shard i to place i mod their number, and they may be named in that order."""
        folders, count = [*self._holders, *self._vacant], self._set.places
        if self.is_dealt and count:
            mates = (_folder(p) for p, n in self._numbers.items() if n % count == number % count)
            named = (
                self._target.folders[number % count :] if len(self._target.folders) == count else ()
            )
            likeliest = (
                f for f in self._vacant if named and _is_in(f, named[0]) and not self._load[f]
            )
            folders = [*mates, *likeliest] or folders
        return min(folders, key=self._load.__getitem__)

    def _is_unread(self, folder: Place) -> bool:
        return any(folder.name.startswith(name.rstrip("/") + "/") for name in self._target.unread)

    def _vacant_folders(self) -> list[Place]:
        """On the disks that have none of the set: those named, and those beside the others.

        With shards in a/mon and b/mon, that is c/mon, whether the disks were named or their parent.
        """
        named, holders = [folder.child("") for folder in self._target.folders], self._holders
        below = [h.address.removeprefix(f.address) for h in holders for f in named if _is_in(h, f)]
        inner = _common_end(below) if len(named) > 1 or len(holders) > 1 else ""
        free = [f.child(inner) for f in named if not any(_is_in(h, f) for h in holders)]
        disks = [holder.minus(inner) for holder in holders]
        parent, *others = {_folder(disk.minus("/")) for disk in disks}
        is_spread = len(holders) > 1 or self.is_dealt
        if is_spread and not others and any(_is_in(parent, folder) for folder in named):
            beside = (parent.child(f"{name}/") for name in parent.listing().folders)
            free += [
                d.child(inner)
                for d in beside
                if d not in disks and self._is_spare(d, inner, disks[0])
            ]
        return sorted(
            free, key=lambda f: self.is_dealt and not self._is_unread(f) and not has_mark(f)
        )

    def _is_spare(self, disk: Place, inner: str, model: Place) -> bool:
        """Whether a folder that nobody named is one of the set's places, or an empty disk."""
        # Beside a set's only folder, a marked one may as well be another set's on the same disk.
        is_place = self.is_dealt and len(self._holders) > 1
        if self._is_unread(disk) or (is_place and has_mark(disk.child(inner))):
            return True
        listing = disk.listing()
        is_alike = not inner or set(listing.folders) <= {*model.listing().folders, "lost+found"}
        return is_alike and set(listing.files) <= {MARK}


def _common_end(paths: Sequence[str]) -> str:
    """The folders that they all end in, with a final slash."""
    levels = zip(*(reversed(path.split("/")) for path in paths), strict=False)
    shared = itertools.takewhile(lambda names: len(set(names)) == 1, levels)
    return "/".join(reversed([names[0] for names in shared]))


def _is_in(folder: Place, top: Place) -> bool:
    return folder.address.startswith(top.child("").address)


def _folder(place: Place) -> Place:
    return place.sibling("")
