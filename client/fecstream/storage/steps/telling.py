"""The words and the JSON for what was found, decided and done. It promises only what is proved."""

import math
import time
from collections.abc import Iterator

from fecstream.files import describe
from fecstream.storage.rules import Intent
from fecstream.storage.steps.facts import (
    Action,
    ContainerFacts,
    Deed,
    EarlierFacts,
    Facts,
    FileFacts,
    Ground,
    Judgement,
    SetFacts,
    TreeFacts,
)
from fecstream.storage.verdicts.result import Concern, Result, outcome_of
from fecstream_codecs.base.report import Report, Tally
from fecstream_codecs.base.wording import counted, some_of

_LOW_MARGIN = 0.5
_REASONS = {
    Ground.MODIFIED: "modified since it was protected",
    Ground.NO_TIME: "it differs from what was protected, and has no known time to tell rot from "
    "an edit",
    Ground.UNSETTLED: "it was being written, or could not be read, when the store was last updated",
    Ground.GROWN: "it has grown by {:,} bytes, which is more than slips explain",
    Ground.APPENDED: "{:,} bytes were added at its end",
    Ground.OTHER_CONTENT: "most of its content differs, though its time does not",
    Ground.OTHER_FILE: "another protected file's content has taken its name",
    Ground.OTHER_KIND: "another kind of file has taken its name",
    Ground.UP_TO_DATE: "its sidecar is up to date",
    Ground.DAMAGED: "its size has changed but not its time, which is damage; run `repair`",
    Ground.BEYOND_REPAIR: "its size has changed but not its time, and its sidecar cannot undo "
    "that; put it back from a backup, or if it is as you want it, run `protect -f` on it",
    Ground.OTHER_OVERHEAD: "its sidecar has another overhead; -f writes a new one",
    Ground.ONLY_SIDECAR: "the file is missing, but its sidecar is there",
    Ground.WIPED_CHUNKS: "{:,} of the chunks in its Zarr index are no containers any more",
    Ground.NO_CHUNK: "its Zarr array uses our codec, but nothing of a container is left in it",
    Ground.NO_INDEX: "its Zarr index is damaged, and has no parity; a store would cover that",
    Ground.NOT_KEPT: "its earlier version could not be kept, or can no longer be rebuilt",
    Ground.UNSEEN_EDIT: "it has changed since the last update, so it is reverted only if "
    "you name it",
    Ground.UNREAD: "some files could not be read, so the state of the set is not known",
    Ground.OUTDATED: "these seem to be left from a set that was replaced",
    Ground.PART_OF_SET: "if the others are elsewhere, name them or their folders too",
}


def tell(facts: Facts, decision: Judgement, intent: Intent, deed: Deed | None = None) -> Result:
    is_written = bool(deed and deed.is_written and not (intent.dry_run or deed.homeless))
    outcome = decision.outcome or ("repairable" if facts.differs else "clean")
    if facts.report and not decision.outcome:
        outcome = outcome_of(facts.report, is_written)
    outcome = "error" if deed and deed.failures else outcome
    result = Result(facts.name, facts.kind, outcome, facts.report, facts.size)
    result.damage, result.facts = dict(facts.damage), dict(facts.layout)
    result.is_margin_known = facts.is_margin_known
    if outcome in ("missing", "repairable") and is_written:
        result.outcome = "repaired"
    if isinstance(facts, TreeFacts):
        result.notes.append(_of_refusal(facts, decision))
        return result
    why = _REASONS[decision.reason].format(decision.amount) if decision.reason else ""
    match facts:
        case EarlierFacts():
            result.notes += _of_revert(result, facts, intent, why, deed or Deed())
            return result
        case FileFacts() if intent.protects:
            result.report, result.damage = None, {}
            result.notes += _of_protection(result, facts, decision, why, deed or Deed())
            result.notes += _of_suspicion(result, facts, decision)
            return as_intended(result, intent) if decision.action is not Action.LEAVE else result
        case FileFacts():
            result.notes += _of_file(result, facts, decision, why, deed or Deed(), intent)
        case ContainerFacts():
            result.notes += _of_container(result, facts, decision, why)
        case SetFacts():
            result.notes += _of_set(result, facts, decision, why, deed or Deed())
    if facts.bad_sectors:
        result.notes.append(f"{counted(facts.bad_sectors, 'sector')} could not be read")
    if facts.borrowed is not None:
        result.facts["bytes_from_copy"] = facts.borrowed
    if result.outcome in ("repairable", "repaired") or (deed and deed.is_written):
        surplus = facts.surplus - sum(stray.size for stray in decision.spared)
        result.notes += _of_repair(result, surplus, intent, deed or Deed())
    return result


def intact(name: str, size: int, load: float) -> Result:
    """What `tell` gives for a store's file that is as it should be, several times sooner."""
    known = not math.isnan(load)
    report = Report(codes={"rs": Tally(size)}, load=load if known else 0.0)
    report.groups["clean"] = 1
    return Result(name, "store", "clean", report, size, is_margin_known=known)


def as_intended(result: Result, intent: Intent) -> Result:
    """A dry run of `protect` has the outcomes of the real one, and must not pass for it."""
    if intent.dry_run:
        result.heading, result.facts["dry_run"] = f"would be {result.outcome}", True
    return result


def as_joined(facts: SetFacts, newer: list[str]) -> Result:
    """The data has been repaired on its way out, but the shards have not."""
    result = tell(facts, Judgement(Action.LEAVE), Intent(), Deed(is_written=True))
    result.notable = bool(facts.is_lost or newer or (facts.report and facts.report.caveats))
    if newer:
        result.facts["newer_shards"] = newer
        result.notes.append(
            f"this may be OUT OF DATE, as these have its name and are newer: {some_of(newer)}"
        )
    if result.outcome == "repaired":
        state = "are still damaged, and need" if facts.damaged else "that are gone need"
        result.notes.append(f"the data is right, but the shards {state} `repair`")
    return result


def as_renamed(result: Result, former: str) -> Result:
    """For a file that was judged by the sidecar of another name, or by its own parity."""
    result.outcome = "moved" if result.outcome == "clean" else result.outcome
    result.facts["moved_from"] = former
    result.notes.append(f"it was {former}; `protect` moves its sidecar")
    return result


def _of_refusal(facts: TreeFacts, decision: Judgement) -> str:
    if decision.reason is Ground.OTHER_TREE:
        return (
            f"the store protects {facts.own_tree}, which is still there, and most files here "
            "differ from those, so it was left as it is; give this folder a store of its own"
        )
    return (
        f"{facts.gone_files:,} of its {facts.files:,} files are gone or empty, so the store was "
        "left as it is; is it the right folder, and mounted? Only a forced update accepts so "
        "great a loss"
    )


def _of_revert(
    result: Result, facts: EarlierFacts, intent: Intent, why: str, deed: Deed
) -> Iterator[str]:
    result.notable, result.facts["step"] = True, facts.step
    if why:
        yield why
        return
    if intent.dry_run:
        yield "would go back to its earlier version"
    elif intent.output:
        yield f"its earlier version was written to {deed.output}"
    else:
        yield f"{'was already' if facts.is_back else 'went'} back to its earlier version"
    yield f"that is from before step {facts.step}" + (
        f", and is dated {date(facts.modified)}" if facts.modified else ""
    )
    if facts.was_rot:
        yield "a repair had taken that version for DAMAGED, so check it"
    if deed.displaced:
        verb = "would remove" if intent.dry_run else "removed"
        where = ", which the history keeps" if deed.kept else ""
        yield f"{verb} what was in its way{where}: {some_of(deed.displaced)}"
    if deed.kept is False:
        yield "the history had no room for what that replaced"


def date(nanoseconds: int) -> str:
    return time.strftime("%Y-%m-%d %H:%M", time.localtime(max(0, nanoseconds) // 10**9))


def _of_suspicion(result: Result, facts: FileFacts, decision: Judgement) -> Iterator[str]:
    if not decision.looks_like_rot:
        return
    result.notable = result.facts["looks_like_rot"] = True
    result.concerns += (Concern.LOOKS_LIKE_ROT,) if decision.action is Action.PROTECT else ()
    if facts.belies_history:
        sign = "it has the size and time of a file that went, but other content"
    elif decision.reason is Ground.MODIFIED:
        sign = "it has kept its size, and the files around it have new times but their old content"
    else:
        sign = "its content has changed, but not its time"
    yield f"that looks like rot: {sign}"


def _of_repair(result: Result, surplus: int, intent: Intent, deed: Deed) -> Iterator[str]:
    if deed.created and not intent.output:
        yield f"{'created' if intent.writes else 'would create'} {', '.join(deed.created)}"
    if deed.is_written and intent.output:
        result.facts["output"] = output = deed.output or intent.output.name
        yield f"{'written' if intent.writes else 'would be written'} to {output}"
    elif deed.is_written and intent.dry_run:
        yield "would be rewritten"
    if surplus > 0:
        is_dropped = deed.is_written and intent.writes
        result.facts["dropped_bytes"], result.notable = surplus, result.notable or is_dropped
        verb = "dropped" if is_dropped else "a repair would drop"
        yield f"{verb} {counted(surplus, 'byte')}"
    if deed.kept is False:
        yield "the history could not keep what it replaced"


def _of_file(
    result: Result, facts: FileFacts, decision: Judgement, why: str, deed: Deed, intent: Intent
) -> Iterator[str]:
    in_store, is_mended = facts.kind == "store", result.outcome == "repaired"
    result.notable, result.folder = in_store and deed.is_written, facts.folder
    if decision.outcome == "changed" and decision.reason is not Ground.UNSETTLED:
        yield from _of_edit(result, facts, decision, why)
    elif why:
        result.report = None
        yield why
    elif result.outcome == "moved":
        result.facts["moved_to"] = facts.moved_to
        yield f"to {facts.moved_to}"
        return
    elif in_store and facts.found is None:
        if not is_mended:
            yield f"the {'file' if facts.is_file else 'folder or link'} is gone"
        elif not intent.output:
            yield "it was gone, and is back"
        result.report = result.report if result.damage or not is_mended else None
    elif in_store and facts.found and facts.found.size != facts.size:
        yield "its length changed"
    if facts.parity_is_damaged and result.report:
        is_renewed = is_mended and not (deed.parity_stays or intent.output)
        yield f"the sidecar {'was' if is_renewed else 'is'} damaged"
    if deed.parity_stays:
        yield "it is a link, which is followed only if the file is named"
    if facts.moved_from:
        yield f"it has moved from {facts.moved_from}"
    if facts.moved_to or facts.copy_at:
        what = "its content" if facts.moved_to else "a copy that differs"
        yield f"{what} is now at {facts.moved_to or facts.copy_at}"
    if result.outcome == "lost" and facts.found and not (in_store or facts.intact):
        yield "if you have replaced it and kept its time, `protect -f` on this file accepts that"
    if result.outcome == "lost" and facts.shares_with_edits:
        yield "files that were edited since the last update take up parity too"


def _of_edit(result: Result, facts: FileFacts, decision: Judgement, why: str) -> Iterator[str]:
    result.report, result.damage = None, {}
    result.notable = decision.reason not in (Ground.MODIFIED, Ground.OTHER_KIND)
    yield f"{why}, so it is left alone"
    # An update does not read a file whose size and time are those that were protected.
    is_unseen = facts.found and facts.found.size == facts.size
    if is_unseen and decision.reason is Ground.OTHER_CONTENT:
        in_store = "touch it, and `protect --update` accepts it; if not, name it to `repair`"
        beside = "`protect -f` on this file accepts it"
        yield f"if that was meant, {in_store if facts.kind == 'store' else beside}"
    else:
        yield "`protect --update` accepts that"
    if facts.is_file and not facts.is_lost:
        proviso = "" if facts.report else ", if the parity is enough"
        yield f"`repair -o COPY` writes what was protected elsewhere{proviso}"
    if facts.kind == "store" and facts.report and facts.is_margin_known:
        result.facts["volume_margin"] = margin = 1 - facts.report.load
        if margin < _LOW_MARGIN:
            result.notable = True
            yield f"until an update, only {margin:.0%} of the parity is left for other files"


def _of_protection(
    result: Result, facts: FileFacts, decision: Judgement, why: str, deed: Deed
) -> Iterator[str]:
    in_store = facts.kind == "store"
    result.notable, result.folder = in_store and result.outcome != "moved", facts.folder
    if facts.moved_from and not in_store:
        yield f"it was {facts.moved_from}, whose sidecar has followed it"
    if decision.action is Action.PRUNE:
        result.notable = True
        yield "the file is gone, and its sidecar was removed"
    elif result.outcome == "moved":
        yield f"to {facts.moved_to}"
    elif result.outcome == "missing":
        yield "it is gone; `verify` says whether it can be rebuilt, and --update accepts it"
    elif result.outcome == "changed":
        result.size = result.size if in_store else 0
        yield f"{why}; --update protects it as it is now"
    elif result.outcome == "lost":
        yield (
            "it is damaged beyond repair, or its parity is gone too, as `verify` will say; it "
            "stays so until it is put back, touched or deleted"
        )
    elif decision.action is Action.LEAVE and in_store:
        result.heading, result.facts["damaged"] = "damaged", True
        yield "the store keeps its right content for `repair`"
    elif decision.action is Action.LEAVE:
        yield why
    elif in_store and facts.recorded:
        result.facts["kept"] = bool(deed.kept)
        yield f"accepted its {'new content' if facts.found else 'deletion'}"
        if deed.kept:
            result.facts["step"] = deed.step
            to = f" --to {deed.step}" if deed.ends_revert else ""
            yield from ["a revert that was cut short had written it"] if deed.ends_revert else ()
            yield f"`repair --revert{to}` brings back what was there"
        else:
            result.concerns += (Concern.NO_UNDO,)
            yield "what was there could not be kept in the history"
        if deed.kept and deed.may_need_force:
            yield "that may take -o or -f, as the history may have no room for the new content"
    elif deed.kept_as:
        result.notable, result.facts["kept_sidecar"] = True, deed.kept_as
        yield (
            f"its content has changed, and the old sidecar is kept as {deed.kept_as}; if the "
            "change was not meant, `repair --revert` on this file puts the old content in place "
            "of the new"
        )
        if deed.made_room:
            yield "the oldest of its kept sidecars was removed to make room"
    elif deed.kept is False:
        assert facts.recorded is not None
        result.notable, old = deed.looks_damaged, facts.recorded.size
        result.concerns += (Concern.NO_UNDO,) if result.notable or decision.looks_like_rot else ()
        change = "changed" if old == facts.size else f"went from {old:,} to {facts.size:,} bytes"
        yield f"it {change}, which is more than its old sidecar could undo"


def _of_container(
    result: Result, facts: ContainerFacts, decision: Judgement, why: str
) -> Iterator[str]:
    result.notable = bool(facts.report and facts.report.caveats)  # A repair leaves no sign of them.
    if facts.outside:
        yield f"{facts.outside:,} of its bytes lie outside any container, and have no parity"
    if decision.outcome == "unprotected":
        result.kind, result.report, result.size = "file", None, facts.file_size
    elif decision.outcome == "lost":
        result.report = None
        yield why
    elif why:
        result.notable = True
        yield f"{why}, and those are left alone"
        yield "--padded takes them for padding, and `repair -o COPY` writes a copy without them"
    if facts.copy_disagrees and facts.is_lost:
        yield "the copy is of another version; if you want that one, use it in this file's place"
    elif facts.borrowed_groups:
        groups = counted(facts.borrowed_groups, "group")
        yield f"the copy made up for {groups} that the parity alone had lost"
    if facts.end_is_borrowed and not facts.is_lost:
        result.notable = True
        yield "its end came from the copy alone, so it is the copy's version"


def _of_set(
    result: Result, facts: SetFacts, decision: Judgement, why: str, deed: Deed
) -> Iterator[str]:
    k, m, missing = facts.k, facts.m, facts.missing
    result.facts = {"k": k, "m": m} | result.facts | {"shards": list(facts.shards)}
    for name, shards in (
        ("damaged", facts.damaged),
        ("missing", missing),
        ("foreign", facts.foreign),
    ):
        result.facts[f"{name}_shards"] = list(shards)
    if facts.damaged:
        yield f"damaged: {', '.join(facts.damaged)}"
    if len(missing) > m and facts.is_lost:
        yield f"it takes {k} of the {k + m} shards, and {k + m - len(missing)} are here"
    elif missing:
        yield f"missing: shard {', '.join(map(str, missing))}"
    if facts.foreign:
        yield f"ignored, as shards of another file: {', '.join(facts.foreign)}"
    yield from map(describe, facts.failures)
    if facts.is_helped:
        yield "another set's shards make up for them, so keep those until these are repaired"
    if why:
        result.report = None if facts.is_lost else result.report  # Its margin is at least that.
        yield why
    yield from (f"could not write {describe(error)}" for error in deed.failures)
    for stray in decision.spared:
        so = "nothing was changed; `repair -o FOLDER` leaves them out"
        so = so if decision.outcome == "error" else "it is left alone"
        yield f"{stray.size:,} bytes of {stray.name} lie outside its shard, so {so}"
    if decision.spared and decision.outcome == "error":
        result.path = facts.shards[0]
    result.notable = bool(decision.spared) or decision.reason is Ground.PART_OF_SET
    if deed.is_written and decision.reason is Ground.UNREAD:
        yield "the shards that could be reached were put right"
    if deed.in_the_way:
        yield (
            f"another set's shards are in the way: {', '.join(deed.in_the_way)}; if those are out "
            "of date, remove them and run this again"
        )
    elif deed.unmarked:
        yield (
            f"{some_of(deed.unmarked)} lacks the mark of a place for shards, and may not be "
            "mounted, so nothing was put there; if it is a new disk, `repair` fills and marks it"
        )
    elif deed.homeless and decision.reason is not Ground.UNREAD:
        yield f"no folder has room for {deed.homeless} of them; name an empty one as well"
    if facts.folders > 1 and facts.together - len(facts.foreign) > m:
        result.concerns += (Concern.ONE_DISK,)
    if facts.date is not None:
        result.concerns += (Concern.NAMESAKES,)
        result.notable, other = True, "a newer file's" if facts.is_outdated else "another"
        names = ", ".join(facts.shards)
        yield f"{other} set has its name; this one is dated {date(facts.date)}: {names}"
