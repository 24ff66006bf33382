"""Every decision of storage, as a table of facts and intents."""

from collections import Counter

import pytest

from fecstream.storage.places import place
from fecstream.storage.places.sources import Version
from fecstream.storage.rules import Intent
from fecstream.storage.steps.deciding import decide
from fecstream.storage.steps.facts import (
    ContainerFacts,
    Depth,
    EarlierFacts,
    FileFacts,
    Ground,
    SetFacts,
    Stray,
    TreeFacts,
)
from fecstream_codecs.base.report import Report
from stored import THEN

SIZE, LATER = 100_000, THEN + 10**10
MENDABLE = {"differs": True, "report": Report(groups=Counter(repaired=1))}
LOST = {"differs": True, "report": Report(groups=Counter(lost=1))}
INTENTS = {
    "verify": Intent(),
    "scrub": Intent(write=True, scrubbing=True),
    "repair": Intent(write=True),
    "force": Intent(write=True, force=True),
    "copy": Intent(write=True, output=place("out")),
    "protect": Intent(write=True, protects=True),
    "update": Intent(write=True, protects=True, update=True),
    "update-f": Intent(write=True, protects=True, update=True, force=True),
    "hold-10%": Intent(write=True, protects=True, update=True, max_change=0.1),
    "hold-0": Intent(write=True, protects=True, update=True, max_change=0),
}


def file(kind, length=SIZE, time=THEN, **facts):
    known = {"depth": Depth.DECODED, "recorded": Version(SIZE, THEN), "intact": SIZE - 9}
    found = None if length is None else Version(length, time)
    return FileFacts(name="f", kind=kind, size=SIZE, found=found, **known | facts)


def container(**facts):
    return ContainerFacts(name="f", kind="container", file_size=SIZE, **facts)


def shards(**facts):
    return SetFacts(name="f", kind="shards", k=4, m=2, **{"together": 6, "folders": 1} | facts)


def tree(changed_files=0, files=100, **facts):
    changed = ("f",) * changed_files
    return TreeFacts(name="t", kind="store", size=SIZE, files=files, changed=changed, **facts)


def earlier(**facts):
    known = {"can_be_rebuilt": True, "is_back": False, "replaces_unseen": False, "was_rot": False}
    return EarlierFacts(name="f", kind="store", step=1, modified=THEN, **known | facts)


def either(*arguments, **facts):
    return [file(kind, *arguments, **facts) for kind in ("sidecar", "store")]


TAIL = (Stray("f.00.shard", 10),)
TABLE = [
    (either(), "verify scrub repair force", "LEAVE"),
    (either(named=True), "copy", "REWRITE"),
    (either(**MENDABLE), "verify", "LEAVE"),
    (either(**MENDABLE), "scrub repair force copy", "REWRITE"),
    (either(**LOST), "verify scrub repair force", "LEAVE"),
    (either(time=LATER, **MENDABLE), "verify scrub repair protect", "LEAVE changed MODIFIED"),
    (either(time=LATER, **MENDABLE), "force copy", "REWRITE"),
    (either(time=LATER, **MENDABLE), "update", "PROTECT protected MODIFIED"),
    (either(time=THEN - THEN % 10**9, **MENDABLE), "scrub", "REWRITE"),
    (either(time=None, **MENDABLE), "scrub", "LEAVE changed NO_TIME"),
    (either(SIZE + 9, is_appended=True, **MENDABLE), "scrub", "LEAVE changed APPENDED"),
    (either(SIZE + 9, is_appended=True, **MENDABLE), "repair", "REWRITE"),
    (either(SIZE + 9000, places=1, **MENDABLE), "repair", "LEAVE changed GROWN"),
    (either(500, intact=3, named=True, **MENDABLE), "repair", "LEAVE changed OTHER_CONTENT"),
    (either(500, intact=3, **MENDABLE), "update", "PROTECT protected OTHER_CONTENT rot"),
    (either(500, intact=3, is_blank=True, **MENDABLE), "scrub", "REWRITE"),
    (either(0, intact=0, **MENDABLE), "scrub", "REWRITE"),
    (either(50_000, intact=0, **LOST), "scrub", "LEAVE changed OTHER_CONTENT"),
    (either(SIZE - 1, intact=0, **LOST), "scrub", "LEAVE"),
    (either(replaced=Ground.OTHER_FILE, **MENDABLE), "scrub", "LEAVE changed OTHER_FILE"),
    (
        either(time=LATER, others_lost_times=True, **MENDABLE),
        "update",
        "PROTECT protected MODIFIED rot",
    ),
    (either(recorded=None, belies_history=True), "update", "PROTECT protected rot"),
    ([file("store", intact=3, has_history=True, **MENDABLE)], "scrub", "REWRITE"),
    (either(intact=3, **MENDABLE), "scrub", "LEAVE changed OTHER_CONTENT"),
    ([file("sidecar", intact=3, named=True, **MENDABLE)], "repair", "REWRITE"),
    ([file("sidecar", depth=Depth.COMPARED)], "verify repair", "LOOK_CLOSER"),
    ([file("sidecar", depth=Depth.SURVEYED, differs=True)], "repair", "REWRITE"),
    ([file("sidecar", depth=Depth.SURVEYED, differs=True, intact=0)], "repair", "LOOK_CLOSER"),
    ([file("sidecar", depth=Depth.LISTED)], "update", "LEAVE protected UP_TO_DATE"),
    ([file("sidecar", 9, depth=Depth.LISTED)], "update", "LOOK_CLOSER"),
    ([file("sidecar", SIZE - 9, **MENDABLE)], "update", "LEAVE error DAMAGED"),
    ([file("sidecar", SIZE - 9, **LOST)], "update", "LEAVE error BEYOND_REPAIR"),
    ([file("store", SIZE - 9, **MENDABLE)], "update update-f", "LEAVE protected DAMAGED"),
    ([file("sidecar", None)], "verify repair", "LEAVE lost ONLY_SIDECAR"),
    ([file("store", None, **MENDABLE)], "verify scrub protect", "LEAVE missing"),
    ([file("store", None, **MENDABLE)], "repair", "REWRITE missing"),
    ([file("store", None, **LOST)], "force", "LEAVE lost"),
    ([file("store", None, moved_to="g")], "repair", "LEAVE moved"),
    ([file("store", replaced=Ground.UNSETTLED)], "force", "LEAVE changed UNSETTLED"),
    ([container(**MENDABLE)], "scrub", "REWRITE"),
    ([container(**LOST)], "repair", "LEAVE"),
    ([container(borrowed=0, **LOST)], "repair", "REWRITE"),
    ([container(strays=TAIL, **MENDABLE)], "repair", "REWRITE"),
    ([container(strays=TAIL, **MENDABLE)], "scrub", "LOOK_CLOSER"),
    ([container(strays=TAIL, keeps_strays=True)], "scrub", "LEAVE changed APPENDED"),
    ([container(strays=TAIL, keeps_strays=True, **MENDABLE)], "scrub", "REWRITE APPENDED"),
    ([container(outside=9), container(may_be_scraps=True, **LOST)], "scrub", "LEAVE unprotected"),
    ([container(lacks_index=True)], "scrub", "LEAVE lost NO_INDEX"),
    ([shards(missing=(0,), **MENDABLE)], "scrub", "REWRITE"),
    ([shards(missing=(0,), is_all_listed=False, **MENDABLE)], "scrub", "REWRITE error UNREAD"),
    ([shards(is_all_listed=False, **LOST)], "scrub", "LEAVE error UNREAD"),
    ([shards(has_donors=True, **LOST)], "verify", "LOOK_CLOSER"),
    ([shards(together=3, **LOST), shards(together=2, folders=3, **LOST)], "scrub", "LEAVE"),
    ([shards(together=2, shards=("a", "b"), **LOST)], "scrub", "LEAVE unprotected PART_OF_SET"),
    ([shards(strays=TAIL, damaged=("f",), **MENDABLE)], "scrub", "LEAVE changed"),
    ([earlier(), earlier(replaces_unseen=True, named=True)], "repair", "REWRITE repairable"),
    ([earlier(replaces_unseen=True)], "repair", "LEAVE changed UNSEEN_EDIT"),
    ([earlier(can_be_rebuilt=False)], "force", "LEAVE lost NOT_KEPT"),
    ([tree(changed_files=100, suspects=("f",))], "update", "PROTECT protected"),
    ([tree(gone_files=51)], "protect update", "LEAVE error GREAT_LOSS"),
    ([tree(own_tree="u", unlike_files=51)], "protect update", "LEAVE error OTHER_TREE"),
    ([tree(gone_files=51), tree(own_tree="u", unlike_files=51)], "update-f", "PROTECT protected"),
    (
        [tree(changed_files=10), tree(changed_files=1, files=3, changed_bytes=10_000)],
        "hold-10%",
        "PROTECT protected",
    ),
    (
        [tree(changed_files=11), tree(changed_files=1, changed_bytes=10_001)],
        "hold-10%",
        "HOLD held TOO_MUCH",
    ),
    ([tree(changed_files=1)], "hold-0", "HOLD held TOO_MUCH"),
    ([tree()], "hold-0", "PROTECT protected"),
    ([tree(own_tree="u", unmounted=("m",))], "hold-10%", "HOLD held OTHER_TREE UNMOUNTED"),
    ([tree(suspects=("f",))], "hold-10%", "HOLD held LOOKS_LIKE_ROT"),
    ([tree(starved=("f",))], "hold-10%", "HOLD held STARVES_REPAIR"),
]


@pytest.mark.parametrize(("cases", "intents", "expected"), TABLE)
def test_the_table(cases, intents, expected):
    for facts in cases:
        for intent in intents.split():
            found = decide(facts, INTENTS[intent])
            reasons = (reason.name for reason in (found.reason, *found.holds) if reason)
            words = found.action.name, found.outcome, *reasons, found.looks_like_rot and "rot"
            assert " ".join(filter(None, words)) == expected, (facts, intent)
