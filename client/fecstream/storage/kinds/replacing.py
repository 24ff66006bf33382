"""Replacing a set of shards, so that the old set or the new one is whole at every moment.

No call renames many files at once, so their names say how far the work has got:

    1. Each new shard is written as NAME.00.new.shard.          The old set counts.
    2. All but the last of them become NAME.00.next.shard.      From the first on, the new set does.
    3. The old shards are removed, and the last one follows.
    4. Each becomes NAME.00.shard.
"""

from collections.abc import Iterable, Sequence

from fecstream.storage.kinds.shard_versions import versions_of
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


def _losers(shards: Sequence[Place], *, is_written: bool = False) -> tuple[list[Place], bool]:
    """Of the shards of one name, those that do not count, and whether they are the old set's.

    Step 2 may have shown only on a disk that has died since, and been repaired from the new set.
    """
    pending = [shard for shard in shards if stage_of(shard.basename)]
    stages, folders = {stage_of(s.basename) for s in pending}, {s.sibling("") for s in pending}
    if NEW not in stages:
        return [], True
    versions, plain = versions_of(shards), [shard for shard in shards if shard not in pending]
    new = {versions[shard] for shard in pending if shard in versions}
    renewed = {shard for shard in plain if versions.get(shard) in new}
    if not (is_written or renewed or NEXT in stages):
        return pending, False
    heirs = {at_stage(shard.address, "") for shard in pending}
    kept = {shard for shard in renewed if shard.address in heirs or not is_written}
    return [shard for shard in plain if shard.sibling("") in folders and shard not in kept], True


def superseded(places: Sequence[Place]) -> set[Place]:
    """Those that a replacement which was cut short has left, and that do not count."""
    stems = {set_name(place.basename) for place in places if stage_of(place.basename)}
    named = ([place for place in places if set_name(place.basename) == stem] for stem in stems)
    left = {loser for shards in named for loser in _losers(shards)[0]}
    return left if len(left) < len(places) else set()


def finish(shards: Sequence[Place], *, is_written: bool) -> None:
    """Go on from any step, with all the shards of one name. If step 1 did not end, do nothing."""
    new, ready = ([s for s in shards if stage_of(s.basename) == stage] for stage in (NEW, NEXT))
    old, goes_on = _losers(shards, is_written=is_written)
    if not goes_on:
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
