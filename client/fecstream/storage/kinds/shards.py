"""Verifying and repairing a set of shards, which may be spread over several disks."""

import contextlib
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from fecstream.storage import rules
from fecstream.storage.kinds import outputs
from fecstream.storage.kinds.gathering import Gathering
from fecstream.storage.kinds.sidecars import Protected, heal_file
from fecstream.storage.names import SHARD, shard_stem
from fecstream.storage.places import Place
from fecstream.storage.rules import Intent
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
            copies = [stack.enter_context(outputs.on_scratch(own)) for _ in mendable]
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
        results.append(_heal(target, intent, threads))
        foreign = results[-1].facts["foreign_shards"]
        rest = tuple(place for place in target.places if place.name in foreign)
        target = replace(target, places=rest, donors=(), most_together=len(rest), folders=())
    return results


def _heal(target: SetTarget, intent: Intent, threads: int) -> Result:
    with Gathering(target.places, threads, strict=False) as gathering:
        if (result := gathering.verify()).outcome != "lost":
            return _finish(target, gathering, result, intent)
        gathering.refuse_if_disturbed()
        if gathering.unreachable or target.unread:
            return _unsure(result)
        ours = gathering.places
        together = target.most_together - len(result.facts["foreign_shards"])
    if target.donors:
        with Gathering(ours, threads, strict=False, donors=target.donors) as gathering:
            # If the donors outvote every one of ours, they are of another file after all.
            if gathering.read_through() and gathering.places:
                helped = gathering.result(written=False)
                helped.facts["foreign_shards"] = result.facts["foreign_shards"]
                helped.notes.append("another copy of its shards makes up for them")
                return _finish(target, gathering, helped, intent)
    # No sound plan puts more than m shards on one disk, since losing that disk would lose the set.
    k, m = result.facts["k"], result.facts["m"]
    if together > m or together * len(target.folders) >= k + m:
        return result
    is_intact = not result.facts["damaged_shards"] and together == len(ours)
    result.outcome = "unprotected" if is_intact and not target.named else "error"
    result.notes.append("if the others are elsewhere, name them or their folders too")
    result.report, result.notable = None, True
    return result


def _unsure(result: Result) -> Result:
    result.outcome, result.report = "error", None
    result.notes.append("some files could not be read, so the state of the set is not known")
    return result


def _finish(target: SetTarget, gathering: Gathering, result: Result, intent: Intent) -> Result:
    """For a set whose data is all there."""
    if result.outcome == "clean":
        return result
    if gathering.unreachable or (target.unread and result.facts["missing_shards"]):
        return _unsure(result)
    gathering.refuse_if_disturbed()
    # An archive may hold a shard, and that does not make it one.
    spared = [
        place
        for place, surplus in gathering.surplus.items()
        if not intent.insists
        and (rules.objection_to_append(surplus, intent) or not place.name.endswith(SHARD))
    ]
    for place in spared:
        problem = f"{gathering.spare(place):,} bytes of {place.name} lie outside its shard"
        if intent.write and not intent.scrubbing:
            raise FecError(f"{problem}, so nothing was changed; `repair -o FOLDER` leaves them out")
        result.notes.append(f"{problem}, so it is left alone")
    missing = result.facts["missing_shards"]
    if spared and not (missing or gathering.has_damage):
        result.outcome = "changed"
    result.notable = bool(spared)
    if not intent.write or result.outcome == "changed":
        return result
    homes = _homes(target, gathering, missing, result.facts["m"], intent)
    if homeless := len(missing) - len(homes):
        result.notes.append(f"no folder has room for {homeless} of them; name an empty one as well")
    if not (homes or gathering.has_damage):
        return result
    if intent.writes:
        gathering.renew(homes, intent)
        result.outcome = "repairable" if homeless else "repaired"
    if homes and not intent.output:
        verb = "created" if intent.writes else "would create"
        result.notes.append(f"{verb} {', '.join(home.name for home in homes.values())}")
    outputs.tell(result, intent, sum(gathering.surplus.values()))
    return result


def _homes(
    target: SetTarget, gathering: Gathering, missing: Sequence[int], m: int, intent: Intent
) -> dict[int, Place]:
    """Each missing shard goes where it was, if that shows, and else to the folder with fewest."""
    load = Counter(_folder(place) for place in gathering.places)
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
