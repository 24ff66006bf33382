"""A model of a tree that a user edits, a disk damages, and our commands look after."""

import contextlib
import errno
import itertools
import os
import shutil
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path

import pytest
from hypothesis import settings, strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    precondition,
    rule,
    run_state_machine_as_test,
)

import fecstream
from fecstream import files
from stored import THEN, rot, shift_time
from support import flipped, random_bytes

EXAMPLES = int(os.environ.get("FECSTREAM_MODEL_EXAMPLES", 20))
CHOICE = st.integers(0, 999)
has_files = precondition(lambda self: self.files)


def run_machine(machine):
    run_state_machine_as_test(
        machine, settings=settings(max_examples=EXAMPLES, stateful_step_count=30)
    )


@dataclass
class File:
    meant: bytes
    """What the user wrote, or what an update has since accepted."""
    is_protected: bool = False
    """Whether `meant` is, under this name."""
    has_its_time: bool = True
    ruined: bool = False
    """Whether it has more damage than any parity mends."""
    before_update: bytes | None = None
    """What `--revert` must bring back."""


class Killed(BaseException):
    pass


@contextlib.contextmanager
def killed_after(steps):
    """From some change to the disk on, none takes place, so that not even a clean-up can run."""
    left = itertools.count(steps, -1)

    def mortal(call):
        def guarded(*arguments, **options):
            if next(left) <= 0:
                raise Killed
            return call(*arguments, **options)

        return guarded

    with pytest.MonkeyPatch.context() as patch, contextlib.suppress(Killed):
        for name in "replace", "rename", "link", "unlink", "fsync", "ftruncate":
            patch.setattr(os, name, mortal(getattr(os, name)))
        yield


@contextlib.contextmanager
def full_after(writes):
    """After so many more files, no disk has room for another."""
    left, whole_file = itertools.count(writes, -1), files.whole_file

    def filling(*arguments, **options):
        if next(left) <= 0:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return whole_file(*arguments, **options)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(files, "whole_file", filling)
        yield


class SidecarTree(RuleBasedStateMachine):
    """A subclass sets `options` to run the same histories with other parity."""

    def __init__(self):
        super().__init__()
        self.home = Path(tempfile.mkdtemp())
        self.root, self.files, self.deleted = self.home / "tree", {}, set()
        self.serial, self.options = itertools.count(1), {"threads": 1}
        (self.root / "sub").mkdir(parents=True)

    def teardown(self):
        shutil.rmtree(self.home)

    def pick(self, choice):
        return list(self.files)[choice % len(self.files)]

    def new_name(self):
        number = next(self.serial)
        return self.root / ("sub" if number % 2 else "") / f"f{number}"

    def write(self, path, data):
        path.write_bytes(data)
        os.utime(path, ns=(THEN, THEN + next(self.serial) * 10**13))
        self.files[path] = File(data)
        self.deleted.discard(path)

    def contents(self):
        return {path: path.read_bytes() for path in self.files}

    # The user and the disk

    @initialize()
    def start(self):
        for size in 20_000, 20_000, 30_000:
            self.create(size)
        self.update()

    @precondition(lambda self: len(self.files) < 5)
    @rule(size=st.sampled_from([0, 100, 20_000]))
    def create(self, size):
        path = min(self.deleted, default=None) or self.new_name()
        self.write(path, random_bytes(size, next(self.serial)))

    @has_files
    @rule(choice=CHOICE, change=st.sampled_from(["edit", "append", "truncate", "rewrite"]))
    def edit(self, choice, change):
        old, new = (path := self.pick(choice)).read_bytes(), random_bytes(20_000, next(self.serial))
        changes = {"edit": new[:9] + old[9:], "append": old + new[:99], "truncate": old[:-99]}
        self.write(path, changes.get(change, new))

    @has_files
    @rule(choice=CHOICE)
    def append_and_keep_the_time(self, choice):
        added = random_bytes(20_000, next(self.serial))
        rot(path := self.pick(choice), lambda data: data + added)
        self.files[path] = File(path.read_bytes())

    @has_files
    @rule(choice=CHOICE, keep_the_old=st.booleans())
    def rename_or_copy(self, choice, keep_the_old):
        old, new = self.pick(choice), self.new_name()
        shutil.copy2(old, new)
        self.files[new] = replace(self.files[old], is_protected=False, before_update=None)
        if not keep_the_old or len(self.files) > 5:
            self.remove(old)

    @has_files
    @rule(choice=CHOICE)
    def delete(self, choice):
        self.remove(self.pick(choice))

    def remove(self, path):
        path.unlink()
        del self.files[path]
        self.deleted.add(path)

    @has_files
    @rule(choice=CHOICE, ruin=st.sampled_from([False, False, False, True]))
    def decay(self, choice, ruin):
        path = self.pick(choice)
        if (size := path.stat().st_size) and ruin:
            rot(path, lambda data: random_bytes(size, next(self.serial)))
            self.files[path].ruined = True
        elif size:
            rot(path, lambda data: flipped(data, [choice * 31 % size], 1))

    @has_files
    @rule(choice=CHOICE)
    def shift(self, choice):
        shift_time(path := self.pick(choice), 3600)
        self.files[path].has_its_time = False

    # Our commands

    def checked(self, command):
        """Run a command that has no flag to destroy anything, and judge what it did and said."""
        before, results = self.contents(), command()
        for path, data in self.contents().items():
            assert data in (before[path], self.files[path].meant), path
            self.files[path].ruined &= data != self.files[path].meant
        for result in results or ():
            assert result.outcome != "error", result
            if (path := Path(result.path)) in self.files:
                self.judge(result, self.files[path], before[path], path.read_bytes())
        return results

    def judge(self, result, file, before, after):
        if result.outcome in ("clean", "repaired", "moved"):
            assert after == file.meant or not file.is_protected, result
        if result.outcome in ("lost", "repairable", "repaired"):
            assert before != file.meant, result
        if result.outcome == "lost":
            assert file.ruined, result
        if result.outcome in ("changed", "unprotected"):
            assert not (file.is_protected and file.has_its_time), result

    def mendable(self):
        files = self.files.items()
        return {p: f.meant for p, f in files if f.is_protected and f.has_its_time and not f.ruined}

    @rule()
    def verify(self):
        before = self.contents()
        self.checked(lambda: fecstream.verify(self.root, **self.options))
        self.checked(lambda: fecstream.repair(self.root, dry_run=True, **self.options))
        assert self.contents() == before

    @rule()
    def scrub(self):
        self.checked(lambda: fecstream.scrub(self.root, repair=True, **self.options).results)
        assert self.mendable().items() <= self.contents().items()

    @rule(prune=st.booleans())
    def update(self, prune=False):
        before, mendable = self.contents(), self.mendable()
        results = self.protect(prune)
        assert self.contents() == before
        assert "error" not in {result.outcome for result in results}, results
        verdicts = {Path(r.path): r.outcome for r in fecstream.verify(self.root, **self.options)}
        for path, file in self.files.items():
            if verdicts.get(path, "clean") == "clean" and before[path] != file.meant:
                assert path not in mendable, "rot was sealed in"
                undoable = file.is_protected and not file.ruined
                self.files[path] = File(
                    before[path], before_update=file.meant if undoable else None
                )
            self.files[path].is_protected = self.files[path].has_its_time = True

    def protect(self, prune):
        return fecstream.protect(self.root, update=True, prune=prune, **self.options)

    @precondition(lambda self: any(file.before_update for file in self.files.values()))
    @rule()
    def revert(self):
        path, file = next((p, file) for p, file in self.files.items() if file.before_update)
        if path.read_bytes() == file.meant:
            fecstream.repair(path, revert=True, **self.options)
            assert path.read_bytes() == file.before_update
            self.files[path] = File(file.before_update, is_protected=True)

    @rule(steps=st.integers(0, 12), updating=st.booleans())
    def kill(self, steps, updating):
        def cut_short():
            with killed_after(steps):
                self.protect(False) if updating else fecstream.scrub(
                    self.root, repair=True, **self.options
                )

        self.checked(cut_short)
        self.update() if updating else self.scrub()
