"""Replacing a set of shards, so that the old set or the new one is whole at every moment.

No call renames many files at once, so their names say how far the work has got:

    1. Each new shard is written as NAME.00.new.shard.          The old set counts.
    2. All but the last of them become NAME.00.next.shard.      From the first on, the new set does.
    3. The old shards are removed, and the last one follows.
    4. Each becomes NAME.00.shard.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence

from fecstream.storage.names import NEW, NEXT, SHARD, at_stage, set_name, stage_of
from fecstream.storage.places import Place


def shards_named(stem: str, folders: Iterable[Place]) -> list[Place]:
    """At any stage."""
    listings = ((folder, folder.listing().files) for folder in folders if folder.is_folder())
    return [
        folder.child(name)
        for folder, names in listings
        for name in names
        if name.endswith(SHARD) and set_name(name) == stem
    ]


def superseded(places: Sequence[Place]) -> set[Place]:
    """Those that a replacement which was cut short has left, and that do not count."""
    pending, left = defaultdict[str, list[Place]](list), set[Place]()
    for place in (place for place in places if stage_of(place.basename)):
        pending[set_name(place.basename)].append(place)
    for stem, shards in pending.items():
        stages, folders = {stage_of(s.basename) for s in shards}, {s.sibling("") for s in shards}
        if stages == {NEW}:
            left.update(shards)
        elif NEW in stages:
            old = (p for p in places if set_name(p.basename) == stem and not stage_of(p.basename))
            left.update(place for place in old if place.sibling("") in folders)
    return left if len(left) < len(places) else set()


def finish(shards: Sequence[Place], *, is_written: bool) -> None:
    """Go on from any step, with all the shards of one name. If step 1 did not end, undo it."""
    new, ready, old = ([s for s in shards if stage_of(s.basename) == at] for at in (NEW, NEXT, ""))
    if not (is_written or ready):
        for shard in new:
            shard.remove()
        return
    for shard in new:
        if shard == new[-1]:
            for replaced in old:
                replaced.remove()
        shard.rename(renamed := _at(shard, NEXT))
        ready += [renamed] * (renamed not in ready)
    for shard in ready:
        shard.rename(_at(shard, ""))


def _at(shard: Place, stage: str) -> Place:
    return shard.sibling(at_stage(shard.basename, stage))
