"""The words for a night whose changes are held: why, and both ways on."""

import os
import shlex
import subprocess
from collections.abc import Iterator
from dataclasses import replace

from fecstream.storage.places import Place
from fecstream.storage.rules import Intent
from fecstream.storage.steps.deciding import decide
from fecstream.storage.steps.facts import Action, Ground, HoldFacts, Restorable, TreeFacts
from fecstream.storage.verdicts.result import Result
from fecstream_codecs.base.wording import counted, in_bytes, some_of


def tell(facts: TreeFacts, found: HoldFacts, intent: Intent, store: Place) -> Result:
    decision = decide(facts, intent)
    result = Result(facts.name, "store", "held", size=facts.size, notable=True)
    result.notes.append("no edit or deletion was accepted, and the old parity stays")
    result.notes += (_why(ground, facts, intent) for ground in decision.holds)
    result.notes += (*_of_meanwhile(found, intent), *_ways_back(facts, found, store))
    result.notes.append(_way_on(facts, found, intent, store))
    result.notes += ["in those commands, put the password in place of ***"] * (
        ":***@" in store.name
    )
    result.facts = {
        "reasons": [ground.name.lower() for ground in decision.holds],
        "files": facts.files,
        "changed_files": len(facts.changed),
        "changed_bytes": facts.changed_bytes,
        "restorable_files": found.gone.rebuilt + found.edited.rebuilt,
    } | ({"dry_run": True} if intent.dry_run else {})
    return result


def _why(ground: Ground, facts: TreeFacts, intent: Intent) -> str:
    match ground:
        case Ground.OTHER_TREE:
            return f"this is not the store's own tree, which is still at {facts.own_tree}"
        case Ground.UNMOUNTED:
            return f"a mount is empty or absent: {some_of(facts.unmounted)}"
        case Ground.LOOKS_LIKE_ROT:
            names = facts.suspects + facts.usurped
            return f"the changes to {counted(len(names), 'file')} look like rot: {some_of(names)}"
        case Ground.STILL_HELD:
            left = counted(len(facts.lingering), "file")
            return (
                f"the changes to {left} are left from an earlier hold: {some_of(facts.lingering)}"
            )
        case Ground.STARVES_REPAIR:
            return (
                "the changes take up the parity that damaged files need, so undo them until those "
                f"are repaired: {some_of(facts.starved)}"
            )
    assert intent.max_change is not None
    edited = len(facts.changed) - facts.gone_files
    return (
        f"more has changed than --max-change {100 * intent.max_change:g}% allows: of "
        f"{counted(facts.files, 'file')}, {edited:,} edited and {facts.gone_files:,} gone or "
        f"emptied; {in_bytes(facts.changed_bytes)} of {in_bytes(facts.size)}: "
        f"{some_of(facts.changed)}"
    )


def _of_meanwhile(found: HoldFacts, intent: Intent) -> Iterator[str]:
    if found.margin and (found.gone.rebuilt or found.edited.rebuilt):
        yield f"{found.margin:.0%} of the parity is left, and each further edit takes up more of it"
    if found.added:
        verb = "would protect" if intent.dry_run else "protected"
        yield f"{verb} {counted(found.added, 'new file')} against rot, though not yet deletion"
    if found.waiting:
        yield f"{counted(found.waiting, 'new file')} will have no parity while this lasts"


def _ways_back(facts: TreeFacts, found: HoldFacts, store: Place) -> Iterator[str]:
    def rebuilt(share: Restorable) -> str:
        is_short = share.rebuilt < share.files and not found.is_unread
        rest = ", and the rest need a backup" if is_short else ""
        return f"the parity rebuilds {share.rebuilt:,} of {share.files:,}{rest}"

    if facts.own_tree:
        yield f"to restore the usual run, name {facts.own_tree} in its place; nothing was repaired"
    elif facts.unmounted:
        repair = _command("repair", facts.name, store, *["-f"] * (facts.gone_files == facts.files))
        yield f"to restore its files, mount it; if it is dead, {repair} rebuilds what it can"
    if found.is_unread:
        yield "an error hides what the parity can restore, so put that right before you decide"
    for share, what in (found.gone, "deleted"), (found.edited, "edited or emptied"):
        if share.files and not (share.rebuilt or found.is_unread):
            yield f"to restore the {what} files, use a backup, as `repair` can rebuild none of them"
    if found.gone.rebuilt:
        repair = _command("repair", facts.name, store)
        yield f"to restore the deleted files, run {repair}: {rebuilt(found.gone)}"
    if found.edited.rebuilt:
        repair = _command("repair", "PATH...", store, "-f")
        yield (
            f"to restore the edited or emptied files, run {repair} on those whose edits were not "
            f"meant, as it may discard them for good: {rebuilt(found.edited)}"
        )


def _way_on(facts: TreeFacts, found: HoldFacts, intent: Intent, store: Place) -> str:
    if not found.has_folder:
        return "to accept that the tree is gone for good, delete its store"
    is_refused = decide(facts, replace(intent, max_change=None)).action is not Action.PROTECT
    first = f"touch {some_of(facts.usurped)}, and " if facts.usurped else ""
    accept = _command("protect", facts.name, store, "--update", *["-f"] * is_refused)
    costs = ["moves the store to this folder"] if facts.own_tree else ["drops their old parity"]
    costs += [f"gives up on {some_of(facts.starved)}"] if facts.starved else []
    return f"to accept the changes, {first}run {accept}, which {' and '.join(costs)}"


def _command(name: str, path: str, store: Place, *flags: str) -> str:
    quoted = shlex.join if os.name == "posix" else subprocess.list2cmdline
    return f"`{quoted(['fecstream', name, path, '--store', store.name, *flags])}`"
