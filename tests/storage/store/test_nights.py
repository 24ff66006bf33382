"""A store's promises, over many nights of growth, mishaps, kills and full disks.

- Whatever a run said could be undone or rebuilt, can be.
- A file that is called `repaired` is there, with the right bytes.
- Damage within a stated margin is survived.
- Running a revert again never undoes it.

FECSTREAM_MODEL_EXAMPLES=200 makes a long run.
"""

import contextlib
import itertools
import logging
import os
import random
import shutil
import tempfile
from pathlib import Path

import pytest
from hypothesis import Phase, given, settings, strategies as st

from fecstream.storage.places import place
from fecstream.storage.store import history
from fecstream.storage.store.folder import StoreFolder
from fecstream_codecs.base import wording
from fecstream_codecs.formats.sidecar.index import Grid
from fecstream_codecs.formats.store import placing
from stored import hole, rot
from support import flipped, random_bytes
from tree_model import full_after, killed_after
from trees import Site, outcomes

EXAMPLES = int(os.environ.get("FECSTREAM_MODEL_EXAMPLES", 3))
EVENTS = (
    *("add", "add_many", "grow", "grow", "edit", "edit", "rewrite", "delete", "delete_folder"),
    *("rename", "move_over", "flip", "flip", "ruin", "ruin_parity", "put_back"),
)
MISHAPS = None, None, None, "kill", "full_disk"
NIGHTS = st.lists(
    st.tuples(
        st.lists(st.sampled_from(EVENTS), min_size=1, max_size=3),
        st.sampled_from(MISHAPS),
        st.sampled_from(["undo", "rebuild", "margin", "revert"]),
    ),
    min_size=20,
    max_size=30,
)


class Archive(Site, logging.Handler):
    def __init__(self, home, seed):
        Site.__init__(self, home), logging.Handler.__init__(self)
        self.chance, self.serial = random.Random(seed), itertools.count(1)
        self.promised = {}
        """For each step and path, what an update said that a revert brings back."""
        for _ in range(50):
            self.add()
        self.protect(keep=self.chance.choice(["7d", "7d", 0]))
        self.protected = self.versions()
        assert len(self.volumes()) >= 3

    def emit(self, record):
        """A run may take a promise back, if it says so."""
        said = record.getMessage()
        names = said.rpartition(": ")[2].split(", ")
        for step, path in list(self.promised):
            if f"step {step}" in names or ("older versions" in said and str(self / path) in names):
                del self.promised[step, path]

    def versions(self):
        found = {str(path.relative_to(self.tree)): path for path in self.files()}
        return {name: (path.read_bytes(), path.stat().st_mtime_ns) for name, path in found.items()}

    def generation(self):
        return StoreFolder(place(self.store)).read_manifest().generation

    def noise(self, most):
        return random_bytes(self.chance.randint(most // 4, most), self.chance.getrandbits(32))

    def pick(self):
        return self.chance.choice(self.files())

    # The user and the disks

    def add(self, folder=None):
        self.edit(
            f"d{folder or self.chance.randrange(12)}/f{next(self.serial)}", self.noise(12_000)
        )

    def add_many(self):
        folder = self.chance.randrange(1, 20)
        for _ in range(self.chance.choice([3, 12])):
            self.add(folder)

    def grow(self):
        path = self / "log"
        self.edit("log", (path.read_bytes() if path.exists() else b"") + self.noise(6000))

    def edit(self, path=None, data=None):
        if path is None:
            path = self.pick()
            data = hole(self.chance.randrange(500), 40, noise=True)(path.read_bytes())
            data = data[:-8] + self.chance.randbytes(8)
        return super().edit(path, data)

    def rewrite(self):
        self.edit(self.pick(), self.noise(15_000))

    def delete(self):
        self.pick().unlink()

    def delete_folder(self):
        if (folder := self.pick().parent) != self.tree and len(self.files()) > 35:
            shutil.rmtree(folder)

    def rename(self):
        path = self.pick()
        new = path.rename(path.with_name(f"r{next(self.serial)}"))
        old, name = (str(p.relative_to(self.tree)) for p in (path, new))
        if old in self.protected:
            self.protected[name] = self.protected[old]

    def move_over(self):
        self.pick().rename(self.pick())

    def flip(self):
        rot(self.pick(), lambda data: flipped(data, [self.chance.randrange(len(data))], 1))

    def ruin(self):
        for _ in range(self.chance.choice([1, 3, 5, 9])):
            rot(self.pick(), lambda data: random_bytes(len(data), self.chance.getrandbits(32)))

    def ruin_parity(self):
        volume, share = self.chance.choice(self.volumes()), self.chance.choice([0.1, 0.4, 0.8, 1])
        size = volume.stat().st_size
        rot(volume, hole(int(size * (1 - share) / 2), int(size * share), noise=True))

    def put_back(self):
        for name, (data, time) in self.versions().items():
            if (
                self.protected.get(name, (data, time)) != (data, time)
                and self.protected[name][1] == time
            ):
                rot(self / name, lambda _, name=name: self.protected[name][0])

    # The nights

    def under(self, mishap):
        if mishap == "kill":
            return killed_after(self.chance.randrange(25))
        return full_after(self.chance.randrange(6)) if mishap else contextlib.nullcontext()

    def accept(self, mishap):
        results, generation = [], self.generation()
        with self.under(mishap):
            results = self.update(force=True)
        assert mishap or "error" not in outcomes(results), results
        for result in results:
            if result.facts.get("kept"):
                name = str(Path(result.path).relative_to(self.tree))
                self.promised[result.facts["step"], name] = self.protected[name][0]
        if mishap == "kill" and not results:  # It had no chance to say what it gave up.
            self.promised.clear()
        if self.generation() > generation or not mishap:
            now = self.versions()
            same = {n: v for n, v in self.protected.items() if n in now and now[n][1] == v[1]}
            self.protected = now | same

    def judged(self, results):
        for result in results:
            path = Path(result.path)
            if result.outcome in ("repaired", "clean") and path.is_relative_to(self.tree):
                name = str(path.relative_to(self.tree))
                assert path.is_dir() or path.read_bytes() == self.protected[name][0], result
        return results

    def night(self, events, mishap, check):
        for event in events:
            getattr(self, event)()
        mendable = {r.path for r in self.verify() if r.outcome == "repairable"}
        self.accept(mishap)
        if mishap:
            with self.under(mishap):
                self.judged(self.scrub())
            self.accept(None)
        found = self.judged(self.verify())
        assert not mendable & {r.path for r in found if r.outcome == "lost"}
        promised = {r.path for r in found if r.outcome == "repairable"}
        assert promised <= {r.path for r in self.judged(self.scrub()) if r.outcome == "repaired"}
        found = self.verify()
        getattr(self, f"check_{check}")(found, set(outcomes(found)) == {"clean"}, mishap)

    def check_undo(self, found, is_sound, mishap):
        steps = {step.step: step for step in self.history()}
        for number in {step for step, _ in self.promised}:
            wanted = {name: data for (step, name), data in self.promised.items() if step == number}
            shutil.rmtree(out := self.tree.parent / "out", ignore_errors=True)
            self.repair(revert=True, to=number, output=out)
            for name, data in wanted.items():
                is_had = (out / name).exists() and (out / name).read_bytes() == data
                assert is_had == (str(self / name) not in steps[number].lost)
                assert is_had or not is_sound, (number, name)

    def check_rebuild(self, found, is_sound, mishap):
        if not is_sound:
            return
        facts, sizes = self.inspect().facts, {n: len(v[0]) for n, v in self.protected.items()}
        beyond = facts["too_large_to_rebuild"] + facts["folders_beyond_rebuilding"]
        if not self.update()[-1].facts["coded_bytes"]:
            assert all(
                sizes[name] > sum(sizes.values()) / 10 for name in facts["too_large_to_rebuild"]
            )
        folder = self.pick().relative_to(self.tree).parts[0]
        for name in {max(sizes, key=sizes.get), "log", folder} - set(beyond):
            if (self / name).exists():
                (self / name).rename(aside := self.tree.parent / "aside")
                assert set(self.odd(self.judged(self.repair())).values()) == {"repaired"}
                shutil.rmtree(aside) if aside.is_dir() else aside.unlink()

    def check_margin(self, found, is_sound, mishap):
        self.ruin_parity()
        clean = [r for r in self.verify() if r.outcome == "clean" and r.margin]
        if not clean:
            return
        result = max(self.chance.sample(clean, min(4, len(clean))), key=lambda r: r.size)
        manifest, path = StoreFolder(place(self.store)).read_manifest(), Path(result.path)
        pieces = manifest.entries.pieces(
            manifest.entries.paths.index(os.fsencode(path.relative_to(self.tree)))
        )
        grids = [
            Grid.plan(int(manifest.volumes["size"][v]), 0.14)
            for v in manifest.places["volume"][pieces]
        ]
        # A stretch that begins and ends inside blocks touches two more rows than it fills.
        size = min(result.size, *(int(result.margin * grid.r - 2) * grid.row for grid in grids))
        if size > 0:
            rot(path, hole(0, size))
            assert self.judged(self.repair(path))[-1].outcome in ("repaired", "clean")

    def check_revert(self, found, is_sound, mishap):
        before, results = self.versions(), []
        with self.under(mishap):
            results = self.repair(revert=True)
        if mishap and self.chance.random() < 0.5:
            self.accept(None)
        for _ in range(2):
            undone = {
                n for n, (data, _) in self.versions().items() if data != before.get(n, [0])[0]
            }
            for result in results:
                assert result.outcome != "repaired" or os.path.lexists(result.path), result
            results = self.repair(revert=True)
            now = self.versions()
            assert all(now[name][0] != before.get(name, [0])[0] for name in undone)
        self.protected |= {n: v for n, v in now.items() if v != before.get(n)}
        self.accept(None)
        self.judged(self.verify())


@pytest.mark.slow
@settings(max_examples=EXAMPLES, phases=[Phase.generate])  # Shrinking would take an hour.
@given(NIGHTS, st.integers(0, 2**32))
def test_the_promises_hold_night_after_night(nights, seed):
    with (
        tempfile.TemporaryDirectory() as home,
        pytest.MonkeyPatch.context() as patch,
    ):
        patch.setattr(placing, "PIECE_SIZE", 384)
        patch.setattr(history, "_LEAST_ROOM", 0)
        patch.setattr(wording, "_NAMES_SHOWN", 10**6)
        archive = Archive(home, seed)
        patch.setattr(logging.getLogger("fecstream"), "handlers", [archive])
        for night in nights:
            archive.night(*night)
