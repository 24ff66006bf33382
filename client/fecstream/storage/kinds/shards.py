"""Verifying and repairing a set of shards, which may be spread over several disks."""

import contextlib
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from fecstream.storage.kinds.gathering import Gathering
from fecstream.storage.kinds.sidecars import Protected, heal_file
from fecstream.storage.names import shard_stem
from fecstream.storage.places import Place
from fecstream.storage.places.sources import Source
from fecstream.storage.rules import Intent
from fecstream.storage.steps.acting import Pen, on_scratch, settle
from fecstream.storage.steps.facts import Deed, Judgement, SetFacts
from fecstream.storage.verdicts.result import Result, verdict_on
from fecstream_codecs.base.errors import FecError


@dataclass(frozen=True)
class SetTarget:
    places: tuple[Place, ...]
    named: bool
    """Whether the user named the files, or they were only found in folders."""
    sidecars: Mapping[Place, Place] = field(default_factory=dict)
    """Those of its shards, present or gone."""
    donors: tuple[Place, ...] = ()
    """Shards of other sets that seem to hold the same data."""
    folders: tuple[Place, ...] = ()
    """All that the user named."""
    most_together: int = 1
    """The most of its shards that are or were below any one of those."""
    unread: tuple[str, ...] = ()
    """Folders and files that the run could not look into."""
    relative: str = ""
    """Its folder's path below the one that was named, with a final slash."""

    @property
    def name(self) -> str:
        return self.places[0].name


def heal_set(target: SetTarget, intent: Intent, threads: int) -> list[Result]:
    """Shards are mended by their sidecars, if they have any, and then judged as a set."""

    def by_sidecar(place: Place, intent: Intent) -> Result:
        try:
            return heal_file(
                Protected(place, target.sidecars[place], target.named), intent, None, threads
            )
        except (FecError, OSError) as error:
            return verdict_on(place.name, error, "sidecar")

    # -f would bring back the shards of a set that `split -f` has since replaced.
    own = replace(intent, force=False, output=None, write=intent.write and not intent.output)
    singles = {place: by_sidecar(place, own) for place in target.sidecars}
    results = _heal_each_set(target, intent, threads)
    mendable = [place for place, result in singles.items() if result.outcome == "repairable"]
    if mendable and any(result.outcome == "lost" for result in results):
        with contextlib.ExitStack() as stack:
            copies = [stack.enter_context(on_scratch(own)) for _ in mendable]
            for place, copy in zip(mendable, copies, strict=True):
                by_sidecar(place, copy)
            donors = *target.donors, *(copy.output for copy in copies if copy.output)
            results = _heal_each_set(replace(target, donors=donors), intent, threads)
    is_safe = all(result.outcome in ("clean", "repaired", "repairable") for result in results)
    # The set's verdict speaks for all that it makes up for.
    told = ("clean", "lost") if is_safe else ("clean",)
    return results + [result for result in singles.values() if result.outcome not in told]


def _heal_each_set(target: SetTarget, intent: Intent, threads: int) -> list[Result]:
    """Files that begin alike look like one set until they are read, so go on with the rest."""
    results: list[Result] = []
    while target.places:
        with contextlib.ExitStack() as stack:
            results.append(settle(shards := _StoredSet(target, threads, stack), intent))
        rest = tuple(place for place in target.places if place.name in shards.facts.foreign)
        target = replace(target, places=rest, donors=(), most_together=len(rest), folders=())
    return results


class _StoredSet:
    def __init__(self, target: SetTarget, threads: int, stack: contextlib.ExitStack) -> None:
        self._target, self._threads, self._stack = target, threads, stack
        self._gathering = stack.enter_context(Gathering(target.places, threads, strict=False))
        self._gathering.read_through()
        self.facts = replace(self._examined(), has_donors=bool(target.donors))

    def _examined(self) -> SetFacts:
        target, facts = self._target, self._gathering.facts()
        facts = replace(facts, folders=len(target.folders), together=target.most_together)
        surplus = sum(stray.size for stray in facts.strays)
        return replace(facts, named=target.named, is_all_listed=not target.unread, surplus=surplus)

    @property
    def sources(self) -> dict[Place, Source]:
        return self._gathering.sources

    def look_closer(self) -> None:
        """Read it together with the donors."""
        helped = Gathering(list(self.sources), self._threads, False, self._target.donors)
        self.facts = replace(self.facts, has_donors=False)
        # If the donors outvote every one of ours, they are of another file after all.
        if self._stack.enter_context(helped).read_through() and helped.sources:
            self._gathering = helped
            self.facts = replace(self._examined(), foreign=self.facts.foreign, is_helped=True)

    def carry_out(self, decision: Judgement, pen: Pen) -> Deed:
        facts, spared = self.facts, {stray.name for stray in decision.spared}
        homes = _homes(self._target, self._gathering, facts.missing, facts.m, pen.intent)
        if is_written := bool(homes or set(facts.damaged) - spared):
            self._gathering.renew(homes, spared, pen)
        return Deed(
            is_written=is_written,
            created=tuple(home.name for home in homes.values()),
            homeless=len(facts.missing) - len(homes),
        )


def _homes(
    target: SetTarget, gathering: Gathering, missing: Sequence[int], m: int, intent: Intent
) -> dict[int, Place]:
    """Each missing shard goes where it was, if that shows, and else to the folder with fewest."""
    load = Counter(_folder(place) for place in gathering.sources)
    # A set that is spread must stay so: more than m on one disk could not be made up for.
    most = m if len(load) > 1 and max(load.values()) <= m and not intent.output else math.inf
    if max(load.values()) <= m:  # Otherwise the set is kept in one place.
        load.update(dict.fromkeys(_empty_folders(target, list(load)), 0))
    remnants = gathering.ruined + [p for p in target.sidecars if p not in target.places]
    homes = {}
    for number in missing:
        former = (_folder(p) for p in remnants if shard_stem(p.basename, number) is not None)
        folder = next(former, None) or min(load, key=lambda folder: load[folder])
        if load[folder] < most:
            homes[number] = gathering.name_in(folder, number, intent)
            load[folder] += 1
    return homes


def _empty_folders(target: SetTarget, holders: list[Place]) -> list[Place]:
    """Named folders with none of the set, and empty ones beside the folders that hold it."""
    named = [folder.child("") for folder in target.folders]
    free = [f for f in named if not any(h.address.startswith(f.address) for h in holders)]
    parents = {_folder(holder.minus("/")) for holder in holders}
    if len(holders) > 1 and len(parents) == 1 and (parent := parents.pop()) in named:
        beside = (parent.child(f"{name}/") for name in parent.listing().folders)
        free += [folder for folder in beside if not folder.listing().files]
    return free


def _folder(place: Place) -> Place:
    return place.sibling("")
