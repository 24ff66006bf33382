"""When a difference may be taken for damage, and what a run may do about it.

Every kind of storage is decided here, from its facts and the intent alone. In doubt, nothing is
touched.
"""

from collections.abc import Iterable

from fecstream.storage import rules
from fecstream.storage.names import SHARD
from fecstream.storage.rules import Intent
from fecstream.storage.steps.facts import (
    Action,
    ContainerFacts,
    Depth,
    EarlierFacts,
    Facts,
    FileFacts,
    Ground,
    Judgement,
    SetFacts,
    TreeFacts,
)
from fecstream.storage.verdicts.result import Outcome

# The slips that we promise to survive: up to 8 KiB each, and five of them in a MiB.
_LONGEST_SLIP, _SLIPS_PER_MIB = 8 * 1024, 5
_CLOSER, _AS_FOUND = Judgement(Action.LOOK_CLOSER), Judgement(Action.LEAVE)


def decide(facts: Facts, intent: Intent) -> Judgement:
    match facts:
        case FileFacts():
            return (_to_protect if intent.protects else _for_file)(facts, intent)
        case ContainerFacts():
            return _for_container(facts, intent)
        case SetFacts():
            return _for_set(facts, intent)
        case EarlierFacts():
            return _to_revert(facts, intent)
        case TreeFacts():
            return _to_update(facts, intent)
    return Judgement(Action.LEAVE, "unprotected")


def objection_to_rot(facts: FileFacts, intent: Intent) -> Judgement | None:
    """Why a file that differs may have been edited, as far as the facts go."""
    recorded, found = facts.recorded, facts.found
    assert recorded is not None
    assert found is not None
    if facts.replaced:
        return _changed(facts.replaced)
    if recorded.modified is None or found.modified is None:
        return _changed(Ground.NO_TIME)
    if not rules.same_time(recorded.modified, found.modified):
        return _changed(Ground.MODIFIED)
    growth = found.size - recorded.size
    if facts.is_appended and _is_meant_append(growth, intent):
        return _changed(Ground.APPENDED, growth)
    if is_more_than_slips(recorded.size, growth, facts.places):
        return _changed(Ground.GROWN, growth)
    if facts.depth < Depth.DECODED or facts.is_blank or not _is_mostly_other(facts):
        return None
    # One wrong bit fails a whole block, so where nothing decodes, only a new length tells.
    is_plain = not facts.intact and min(found.size, abs(growth)) > 2 * _LONGEST_SLIP
    return _changed(Ground.OTHER_CONTENT) if is_plain or not facts.is_lost else None


def is_more_than_slips(size: int, growth: int, places: int | None = None) -> bool:
    slips = 1 + size * _SLIPS_PER_MIB / 2**20
    return growth > _LONGEST_SLIP * (slips if places is None else min(slips, max(1, places)))


def _is_meant_append(growth: int, intent: Intent) -> bool:
    return growth > (0 if intent.scrubbing or intent.protects else _LONGEST_SLIP)


def _is_mostly_other(facts: FileFacts) -> bool:
    """The parity of a small file can rebuild it out of any other file.

    One bad sector can overwrite it whole too, and keeps its size. That is mended if what it
    replaces goes into a history, or if the user has named the file and its parity is intact.
    """
    assert facts.found is not None
    is_trusted = facts.has_history or (facts.named and not facts.parity_is_damaged)
    if facts.intact is None or (is_trusted and facts.found.size == facts.size):
        return False
    common = min(facts.size, facts.found.size)
    return common - facts.intact > max(2, common / 2)


def _changed(reason: Ground, amount: int = 0) -> Judgement:
    return Judgement(Action.LEAVE, "changed", reason, amount)


def _for_file(facts: FileFacts, intent: Intent) -> Judgement:
    wants_copy = facts.named and intent.write and intent.output is not None
    if facts.depth < Depth.COMPARED:
        return _CLOSER
    if facts.replaced is Ground.UNSETTLED:
        return Judgement(Action.LEAVE, "changed" if facts.found else "unprotected", facts.replaced)
    if facts.found is None and facts.kind == "store":
        if facts.moved_to:
            return Judgement(Action.REWRITE if wants_copy else Action.LEAVE, "moved")
        restores = intent.write and not (intent.scrubbing or facts.is_lost)
        outcome: Outcome = "lost" if facts.is_lost else "missing"
        return Judgement(Action.REWRITE if restores else Action.LEAVE, outcome)
    if facts.found is None and not intent.insists and facts.borrowed is None:
        return Judgement(Action.LEAVE, "lost", Ground.ONLY_SIDECAR)
    if facts.differs and not intent.insists:
        if objection := objection_to_rot(facts, intent):
            return objection
        if facts.depth < Depth.DECODED and _is_mostly_other(facts):
            return _CLOSER
    if facts.depth >= Depth.SURVEYED and intent.write and (facts.is_amiss or wants_copy):
        # A repair decodes as it writes, and drops its draft at a loss.
        return _AS_FOUND if facts.is_lost else Judgement(Action.REWRITE)
    return _CLOSER if facts.depth < Depth.DECODED else _AS_FOUND


def _to_protect(facts: FileFacts, intent: Intent) -> Judgement:
    recorded, found, in_store = facts.recorded, facts.found, facts.kind == "store"
    if found is None and not in_store:
        return Judgement(Action.PRUNE, "pruned")
    if found is None:
        if not intent.update:
            return Judgement(Action.LEAVE, "missing")
        return Judgement(Action.PROTECT, "moved" if facts.moved_to else "protected")
    if recorded is None or (intent.force and not in_store):
        return Judgement(Action.PROTECT, "protected", looks_like_rot=facts.belies_history)
    # A file is read only if its time and size cannot tell.
    are_timed = recorded.modified is not None and found.modified is not None
    is_modified = are_timed and not rules.same_time(recorded.modified, found.modified)
    if facts.depth < Depth.COMPARED and not (
        is_modified or (are_timed and found.size == facts.size)
    ):
        return _CLOSER
    if (facts.differs or is_modified) and (objection := objection_to_rot(facts, intent)):
        is_disguised = objection.reason in (Ground.OTHER_CONTENT, Ground.OTHER_FILE)
        is_in_copy = facts.others_lost_times and found.size == facts.size and not facts.moved_to
        objection = objection._replace(
            looks_like_rot=is_disguised or is_in_copy or facts.belies_history
        )
        accepted = objection._replace(action=Action.PROTECT, outcome="protected")
        return accepted if intent.update else objection
    if facts.differs and facts.depth < Depth.DECODED:
        return _CLOSER
    if facts.differs and in_store:
        return Judgement(Action.LEAVE, "lost" if facts.is_lost else "protected", Ground.DAMAGED)
    if facts.differs:
        reason = Ground.BEYOND_REPAIR if facts.is_lost else Ground.DAMAGED
        return Judgement(Action.LEAVE, "error", reason)
    if facts.has_other_overhead:
        return Judgement(Action.LEAVE, "error", Ground.OTHER_OVERHEAD)
    if intent.update and found.modified is not None and recorded.modified is None:
        return Judgement(Action.PROTECT, "protected")  # Its time can be recorded at last.
    return Judgement(Action.LEAVE, "protected", Ground.UP_TO_DATE)


def _to_update(facts: TreeFacts, intent: Intent) -> Judgement:
    if (limit := intent.max_change) is None:
        if 2 * facts.gone_files > facts.files and not intent.force:
            return Judgement(Action.LEAVE, "error", Ground.GREAT_LOSS)
        if facts.own_tree and 2 * facts.unlike_files > facts.files and not intent.force:
            return Judgement(Action.LEAVE, "error", Ground.OTHER_TREE)
        return Judgement(Action.PROTECT, "protected")
    is_much = _is_over(limit, len(facts.changed), facts.changed_bytes, facts)
    # Or a restore that is half done would end a hold. A day's usual edits must not prolong it.
    is_left = _is_over(limit / 2, len(facts.lingering), facts.lingering_bytes, facts)
    reasons = {
        Ground.OTHER_TREE: facts.own_tree,
        Ground.UNMOUNTED: facts.unmounted,
        Ground.LOOKS_LIKE_ROT: facts.suspects or facts.usurped,
        Ground.TOO_MUCH: is_much,
        Ground.STILL_HELD: not is_much and (is_left or facts.is_lingering_final),
        Ground.STARVES_REPAIR: facts.starved,
    }
    if holds := tuple(reason for reason, applies in reasons.items() if applies):
        return Judgement(Action.HOLD, "held", holds=holds)
    return Judgement(Action.PROTECT, "protected")


def _is_over(limit: float, files: int, size: int, tree: TreeFacts) -> bool:
    """One file is never too many, unless nothing at all may change. Its bytes may be too much."""
    return files > max(limit * tree.files, 1 if limit else 0) or size > limit * tree.size


def _to_revert(facts: EarlierFacts, intent: Intent) -> Judgement:
    if not facts.can_be_rebuilt:
        return Judgement(Action.LEAVE, "lost", Ground.NOT_KEPT)
    if facts.replaces_unseen and not (facts.named or intent.insists):
        return Judgement(Action.LEAVE, "changed", Ground.UNSEEN_EDIT)
    return Judgement(Action.REWRITE, "repairable")


def _for_container(facts: ContainerFacts, intent: Intent) -> Judgement:
    if facts.is_no_container or (facts.lacks_index and not facts.is_lost):
        return Judgement(
            Action.LEAVE, "lost", Ground.NO_CHUNK if facts.is_no_container else Ground.NO_INDEX
        )
    if facts.wiped_chunks:
        return Judgement(Action.LEAVE, "lost", Ground.WIPED_CHUNKS, facts.wiped_chunks)
    is_archive = facts.outside and not facts.differs
    if is_archive or (facts.may_be_scraps and (facts.outside or facts.is_lost)):
        return Judgement(Action.LEAVE, "unprotected")
    decision = _AS_FOUND
    if not intent.insists and (objection := next(iter(_objections_to_strays(facts, intent)), None)):
        if not facts.keeps_strays:  # The containers can still be mended, with those as they are.
            return _CLOSER
        if not facts.differs:
            return objection
        decision = objection._replace(outcome=None)
    has_copy = facts.borrowed is not None
    is_wanted = has_copy if facts.is_lost else facts.differs or (intent.output and facts.named)
    return decision._replace(action=Action.REWRITE) if is_wanted and intent.write else decision


def _objections_to_strays(facts: ContainerFacts, intent: Intent) -> Iterable[Judgement]:
    for stray in facts.strays:
        if stray.at_end and _is_meant_append(stray.size, intent):
            yield _changed(Ground.APPENDED, stray.size)
        elif is_more_than_slips(facts.file_size, stray.size, places=1):
            yield _changed(Ground.GROWN, stray.size)


def _for_set(facts: SetFacts, intent: Intent) -> Judgement:
    if not facts.differs:
        return _AS_FOUND
    may_be_there = not facts.is_all_listed and (facts.is_lost or facts.missing)
    is_unread = bool(facts.is_unreachable or may_be_there)
    if is_unread and (facts.is_lost or facts.strays or not intent.write):
        return Judgement(Action.LEAVE, "error", Ground.UNREAD)
    if is_unread:  # A sick disk is the very time to refill the others.
        return Judgement(Action.REWRITE, "error", Ground.UNREAD)
    if facts.is_lost:
        return _CLOSER if facts.has_donors else _for_too_few(facts)
    # An archive may hold a shard, and that does not make it one.
    spared = tuple(
        stray
        for stray in facts.strays
        if not intent.insists
        and (_is_meant_append(stray.size, intent) or not stray.name.endswith(SHARD))
    )
    if spared and intent.write and not intent.scrubbing:
        return Judgement(Action.LEAVE, "error", spared=spared)
    if spared and not facts.missing and len(spared) == len(facts.damaged):
        return Judgement(Action.LEAVE, "changed", spared=spared)
    return Judgement(Action.REWRITE if intent.write else Action.LEAVE, spared=spared)


def _for_too_few(facts: SetFacts) -> Judgement:
    """No sound plan puts more than m shards on one disk, as losing it would lose the set."""
    together = facts.together - len(facts.foreign)
    if facts.is_outdated and together <= facts.m:  # A disk has missed the set's replacement.
        return Judgement(Action.LEAVE, "unprotected", Ground.OUTDATED)
    if together > facts.m or together * facts.folders >= facts.k + facts.m or facts.has_all_places:
        return _AS_FOUND
    is_intact = not facts.damaged and together == len(facts.shards)
    outcome: Outcome = "unprotected" if is_intact and not facts.named else "error"
    return Judgement(Action.LEAVE, outcome, Ground.PART_OF_SET)
