"""Helpers for tests of the store."""

import itertools
import os
import random
import shutil
import stat
from collections import Counter
from pathlib import Path

import fecstream
from fecstream.storage.places import place
from fecstream.storage.store.api import Store
from stored import THEN, store
from support import cli, random_bytes


class Site:
    """A tree and its store."""

    def __init__(self, folder, store=None):
        self.tree, self.store = Path(folder, "tree"), store or Path(folder, "store")
        self.tree.mkdir(parents=True, exist_ok=True)
        self._edits = 0

    def __truediv__(self, path):
        return self.tree / path

    def name(self, path):
        """As results have it, which is with slashes on Windows too."""
        return (self / path).as_posix()

    def fill(self, count=200, largest=40_000, seed=0):
        """Files of all sizes, in ten folders. Each has a time of its own."""
        chance = random.Random(seed)
        for number in range(count):
            size = int(largest ** chance.random())
            path = store(
                self / f"d{number % 10}/f{number}", random_bytes(size, 1000 * seed + number)
            )
            os.utime(path, ns=(THEN, THEN + 1000 * number))
        return self

    def edit(self, path, data):
        """As a program would, but with a time that need not be waited for."""
        self._edits += 1
        os.utime(store(self / path, data), ns=(THEN, THEN + self._edits * 10**10))
        return self / path

    def files(self):
        return sorted(path for path in self.tree.rglob("*") if path.is_file())

    def volumes(self):
        return sorted(self.store.glob("*.volume"))

    def protect(self, **options):
        return fecstream.protect(self.tree, store=self.store, **options)

    def update(self, **options):
        return self.protect(update=True, **options)

    def verify(self, *paths):
        return fecstream.verify([self / path for path in paths or [""]], store=self.store)

    def repair(self, *paths, **options):
        named = [self / path for path in paths or [""]]
        return fecstream.repair(named, store=self.store, **options)

    def scrub(self, **options):
        return fecstream.scrub(self.tree, store=self.store, repair=True, **options).results

    def maintain(self, **options):
        return fecstream.maintain(self.tree, store=self.store, **options)

    def history(self, *paths):
        return fecstream.history(self.tree, [self / path for path in paths], store=self.store)

    def run(self, command, *words, expect=0):
        """The real command, on the tree unless a path comes first."""
        paths = ["tree"] * (not words or not words[0].startswith("tree"))
        where = "--store", os.path.relpath(self.store, self.tree.parent)
        ran = cli(command, *paths, *words, *where, cwd=self.tree.parent, expect=expect)
        ran.lines = ran.stdout.decode().splitlines()
        return ran

    def even(self, folders=20, files=5, size=4000):
        """Random files of one size, in folders of one size."""
        for number in range(folders * files):
            self.edit(f"d{number // files:02}/f{number % files}", random_bytes(size, 5000 + number))
        return self

    def inspect(self):
        return Store(place(self.store)).inspect(place(self.tree))

    def odd(self, results):
        """The outcome of each path that is not clean, relative to the tree if it lies there."""
        pairs = ((Path(result.path), result.outcome) for result in results)
        return {
            path.relative_to(self.tree).as_posix()
            if path.is_relative_to(self.tree)
            else path.name: outcome
            for path, outcome in pairs
            if outcome != "clean" and (path, outcome) != (self.tree, "protected")
        }


def copies(site, tmp_path):
    """The same site, again and again."""
    for number in itertools.count():
        folder = tmp_path.with_name(f"{tmp_path.name}-{number}")
        shutil.copytree(site.tree.parent, folder, symlinks=True)
        yield number, Site(folder)


def outcomes(results):
    return Counter(result.outcome for result in results)


def state(folder):
    """All that a store promises to bring back."""
    found = {}
    for path in folder.rglob("*"):
        status = path.lstat()
        if stat.S_ISREG(status.st_mode):
            facts = path.read_bytes(), status.st_mtime_ns
        else:
            facts = str(path.readlink()) if path.is_symlink() else None
        found[path.relative_to(folder).as_posix()] = status.st_mode, facts
    return found
