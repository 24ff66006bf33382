"""What is told of many results at once: one line for a folder, and the warnings that end a run."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator

from fecstream.storage.steps.telling import date
from fecstream.storage.verdicts.history import HistoryStep
from fecstream.storage.verdicts.result import WORST_FIRST, Concern, Result
from fecstream_codecs.base.wording import counted, some_of

_LINES_FOR_A_FOLDER = 10
_NOTHING_CHECKED = Concern.UNCHECKED, Concern.EMPTY_STORE, Concern.STORE_UNCHECKED
_WARNINGS = {
    Concern.UNCHECKED: "{names} holds nothing that is protected, so nothing was checked; is it "
    "mounted, or does it need --store?",
    Concern.EMPTY_STORE: "the store has no file of {names}, so nothing was checked; is it mounted?",
    Concern.STORE_UNCHECKED: "{names} is a store, so neither its parity nor its tree was checked; "
    "run `scrub TREE --store {names}`",
    Concern.SPLIT_CUT_SHORT: "a `split -f` was cut short, so only the set that it left whole was "
    "checked; if that is lost, try `join` on the other's files, and else run it again to clear "
    "up {names}",
    Concern.PLACE_GONE: "these were not there, and were taken for places that had lost their "
    "shards: {names}",
    Concern.NAMESAKES: "these sets of shards have one name but different data, so `join` may give "
    "either; the lines on them give their dates and files, but keep both until you have "
    "joined the one that you want: {names}",
    Concern.ONE_DISK: "one of these places holds more than m shards of a set, so the set would not "
    "survive its loss: {names}",
    Concern.STEPS_GONE: "part of the history is gone, so put its file back or delete the older "
    "steps too: {names}",
    Concern.STEPS_DROPPED: "to make room, the history drops what is older than --keep, "
    "which can no longer be undone: {names}",
    Concern.NOW_PROTECTED: "these used to be left out, and are now protected: {names}",
    Concern.BARRED: "these stay in the store as they were, since they are links, or have names "
    "that clash on Windows or that it does not allow: {names}",
    Concern.CROWDED: "{files} could not be rebuilt if deleted, until an update after a repair "
    "can spread the parity again: {names}",
    Concern.UNMOUNTED: "no disk is mounted here any more, and its files are gone: {names}",
    Concern.LOOKS_LIKE_ROT: "the changes to {files} look like rot, and are protected all the "
    "same: {names}",
    Concern.PAST_LOST: "older versions of {files} rested on what went, and can no longer be "
    "brought back: {names}",
    Concern.NO_UNDO: "the changes to {files} cannot be undone, as they are more than the parity "
    "could rebuild: {names}",
}


class Concerns:
    def __init__(self) -> None:
        self._names: dict[Concern, list[str]] = defaultdict(list)

    def add(self, concern: Concern, names: Iterable[str]) -> None:
        self._names[concern] += names

    def gathered_from(self, results: Iterable[Result]) -> Iterator[Result]:
        for result in results:
            for concern in result.concerns:
                self._names[concern].append(result.path)
            yield result

    def dismiss(self, concern: Concern) -> bool:
        """Returns whether it had been raised."""
        return bool(self._names.pop(concern, None))

    @property
    def left_unchecked(self) -> bool:
        return any(self._names[concern] for concern in _NOTHING_CHECKED)

    def warnings(self) -> Iterator[str]:
        for concern in filter(self._names.get, Concern):
            names, words = self._names[concern], _WARNINGS[concern]
            if concern in _NOTHING_CHECKED:
                yield from (words.format(names=name) for name in names)
            else:
                yield words.format(names=some_of(names), files=counted(len(names), "file"))


def by_folder(results: Iterable[Result]) -> Iterator[Result]:
    """With one result in place of many, where a whole folder is gone or renamed.

    It waits until the tree's total, to speak for all its files. An error keeps its own line too.
    """
    folders = defaultdict[tuple[str, str | None], list[Result]](list)
    for result in results:
        if result.folder:
            folders[result.folder].append(result)
        elif "volumes" in result.facts:
            yield from _summed_up(folders)
        if not result.folder or result.outcome == "error":
            yield result
    yield from _summed_up(folders)


def _summed_up(folders: dict[tuple[str, str | None], list[Result]]) -> Iterator[Result]:
    for folder in list(folders):
        members = folders.pop(folder)
        if len(members) <= _LINES_FOR_A_FOLDER:
            yield from (result for result in members if result.outcome != "error")
            continue
        counts, files = Counter(r.outcome for r in members), counted(len(members), "file")
        worst = min(members, key=lambda result: WORST_FIRST.index(result.outcome))
        tally = ", ".join(f"{counts[o]:,} {o}" for o in WORST_FIRST if counts[o])
        if list(counts) == ["moved"]:
            note = f"to {folder[1] or 'other folders'}, with its {files}"
        elif accepted := [result for result in members if "kept" in result.facts]:
            worst, kept = accepted[0], sum(result.facts["kept"] for result in accepted)
            files = counted(len(accepted), "file")
            note = f"accepted its deletion, with {files}; `repair --revert` brings back {kept:,}"
        else:
            note = f"the folder had gone, with {files}: {tally}; --json names each"
        line = Result(folder[0], "store", worst.outcome, notes=[note], heading=worst.heading)
        line.notable = any(result.notable for result in members)
        yield line


def step_rows(steps: Iterable[HistoryStep]) -> Iterator[tuple[object, ...]]:
    yield "step", "time", "cause", "files", "complete", "paths"
    for step in steps:
        when = "unknown" if step.time is None else date(int(step.time * 1e9))
        paths = f"cannot come back: {some_of(step.lost)}" if step.lost else some_of(step.paths)
        yield (
            step.step,
            when,
            step.cause,
            f"{step.files:,}",
            "yes" if step.complete else "no",
            paths,
        )
