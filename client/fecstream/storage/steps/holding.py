"""The words for a night whose changes are held: why, and both ways on."""

import os
import shlex
import subprocess
from collections.abc import Iterator
from dataclasses import replace

from fecstream.storage.places import Place
from fecstream.storage.rules import Intent
from fecstream.storage.steps.deciding import decide
from fecstream.storage.steps.facts import Action, Ground, Judgement, TreeFacts
from fecstream.storage.verdicts.result import Result
from fecstream_codecs.base.wording import counted, in_bytes, some_of


def tell(facts: TreeFacts, decision: Judgement, intent: Intent, store: Place) -> Result:
    result = Result(facts.name, "store", "held", size=facts.size, notable=True)
    result.notes.append("no edit or deletion was accepted, and the old parity stays")
    result.notes += (_why(ground, facts, intent) for ground in decision.holds)
    result.notes += _of_new_files(facts, intent)
    result.notes += _ways_on(facts, intent, store)
    result.facts = {
        "reasons": [ground.name.lower() for ground in decision.holds],
        "files": facts.files,
        "changed_files": len(facts.changed),
        "changed_bytes": facts.changed_bytes,
        "restorable_files": facts.restorable,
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


def _of_new_files(facts: TreeFacts, intent: Intent) -> Iterator[str]:
    if facts.added_files:
        verb = "would add" if intent.dry_run else "added"
        yield f"{verb} {counted(facts.added_files, 'new file')} all the same"
    if facts.waiting_files:
        yield f"{counted(facts.waiting_files, 'new file')} will have no parity until then"


def _ways_on(facts: TreeFacts, intent: Intent, store: Place) -> Iterator[str]:
    def command(name: str, *flags: str) -> str:
        quoted = shlex.join if os.name == "posix" else subprocess.list2cmdline
        return f"`{quoted(['fecstream', name, facts.name, '--store', store.name, *flags])}`"

    is_refused = decide(facts, replace(intent, max_change=None)).action is not Action.PROTECT
    first = f"touch {some_of(facts.usurped)}, and " if facts.usurped else ""
    accept = command("protect", "--update", *["-f"] * is_refused)
    yield f"to accept the changes, {first}run {accept}"
    count = f"{facts.restorable:,} of the {counted(facts.held_files, 'file')}"
    repair = command("repair", *["-f"] * (facts.gone_files in (0, facts.files)))
    if facts.own_tree:
        yield f"to restore the usual run, name {facts.own_tree} in its place; nothing was repaired"
    elif facts.unmounted:
        yield f"to restore them, mount the disk; if it is dead, {repair} rebuilds what it can"
    elif not facts.restorable:
        yield f"to restore them, use a backup, as {repair} can rebuild none of them"
    else:
        rest = ", and the rest need a backup" if facts.restorable < facts.held_files else ""
        yield f"to restore them, run {repair}: the parity rebuilds {count}{rest}"
        if facts.held_files > facts.gone_files:
            yield (
                "with -f, `repair` undoes every edit since the last update, so name only the "
                "files or folders whose edits were not meant"
            )
