"""Seeded sequences of the tree model's events, and all that a script sees of the commands.

`python tests/sequences.py FILE` records them. tests/storage/released-outcomes.xz was recorded with
the release 7a28f16 on the path, and is never regenerated.
"""

import contextlib
import io
import itertools
import json
import lzma
import os
import random
import shutil
import sys
import tempfile
import zlib
from pathlib import Path
from unittest import mock

from typer.testing import CliRunner

import fecstream
from fecstream.cli.app import app
from fecstream_codecs.formats.store import placing
from stored import THEN, hole, rot, shift_time
from support import flipped, random_bytes

KINDS = "sidecars", "store", "containers", "layered", "shards"
SEEDS, ROUNDS = 40, 10
EVENTS = (
    *("create", "edit", "append", "truncate", "rewrite", "append_in_time", "rename", "copy"),
    *("delete", "shift", "flip", "flip", "flip", "hole", "slip", "cut", "blank", "ruin"),
    *("harm_parity", "harm_parity"),
)
COMMANDS = (
    *("verify DIR", "verify FILE", "verify DIR --strict", "inspect FILE"),
    *("scrub DIR", "scrub DIR --repair", "scrub DIR --repair"),
    *("repair DIR", "repair FILE", "repair DIR --dry-run", "repair DIR -f", "repair DIR -o out"),
)
WITH_PARITY = (
    *("protect DIR", "protect DIR --update", "protect DIR --update", "protect DIR --update"),
    *("protect DIR --update --prune", "repair FILE --revert", "repair DIR --revert"),
)
_NOT_FOR_SCRIPTS = "notes", "error", "stream_id"


class Sequence:
    """It runs in the current folder."""

    def __init__(self, kind, seed):
        self.kind, self.chance, self.serial = kind, random.Random(seed), itertools.count(1)
        self.root, self.has_parity = Path("tree"), kind in ("sidecars", "store", "layered")
        for _ in range({"store": 24, "shards": 2}.get(kind, 4)):
            self.create(None)

    def lines(self):
        """For each command: what came before it, its words, its status, its JSON, and the tree."""
        if self.has_parity:
            yield self.run([], "protect DIR")
        for _ in range(ROUNDS):
            events = self.chance.choices(EVENTS, k=self.chance.choice([0, 1, 1, 2]))
            for event in events:
                getattr(self, event)(self.chance.choice(self.files()))
            yield self.run(events, self.chance.choice(COMMANDS + WITH_PARITY * self.has_parity))

    def run(self, events, command):
        file = "tree" if self.kind == "store" and "inspect" in command else self.files()[0]
        words = command.replace("DIR", "tree").replace("FILE", str(file)).split()
        flags = ["--store", "store"] * (self.kind == "store")
        ran = CliRunner().invoke(app, [*words, *flags, "--json", "--threads", "1"])
        if ran.exception and not isinstance(ran.exception, SystemExit):
            raise ran.exception
        said = [json.loads(line) for line in ran.stdout.splitlines()]
        dropped = () if os.environ.get("FECSTREAM_RECORD_PROSE") else _NOT_FOR_SCRIPTS
        said = [{key: line[key] for key in line if key not in dropped} for line in said]
        paths = sorted([*self.root.rglob("*"), *Path("out").rglob("*")])
        tree = {
            str(path): 0 if ".parity" in path.name else zlib.crc32(path.read_bytes())
            for path in paths
            if path.is_file()
        }
        shutil.rmtree("out", ignore_errors=True)
        return {"events": events, "command": command, "exit": ran.exit_code, "json": said} | {
            "tree": tree
        }

    def files(self):
        found = sorted(p for p in self.root.rglob("*") if p.is_file() and ".parity" not in p.name)
        self.chance.shuffle(found)
        return found or self.create(None) or self.files()

    def noise(self, size):
        return random_bytes(size, self.chance.getrandbits(32))

    def new_name(self, suffix):
        number = next(self.serial)
        (folder := self.root / ("sub" if number % 2 else "")).mkdir(parents=True, exist_ok=True)
        return folder / f"f{number}{suffix}"

    def write(self, path, data):
        path.write_bytes(data)
        os.utime(path, ns=(THEN, THEN + next(self.serial) * 10**13))

    def create(self, _):
        data = self.noise(self.chance.choice([0, 100, 3000, 20_000, 20_000, 30_000]))
        if self.kind == "shards":
            stem = self.new_name("")
            options = {"k": 3, "m": 2, "name": stem.name, "pipeline": None}  # The release's format.
            for shard in fecstream.split(io.BytesIO(data), stem.parent, **options):
                self.write(Path(shard), Path(shard).read_bytes())
        elif self.kind in ("containers", "layered"):
            self.write(self.new_name(self.chance.choice([".fec", ""])), fecstream.encode(data))
        else:
            self.write(self.new_name(""), data)

    def edit(self, path):
        self.write(path, self.noise(9) + path.read_bytes()[9:])

    def append(self, path):
        self.write(path, path.read_bytes() + self.noise(99))

    def truncate(self, path):
        self.write(path, path.read_bytes()[:-99])

    def rewrite(self, path):
        self.write(path, self.noise(20_000))

    def append_in_time(self, path):
        rot(path, lambda data: data + self.noise(self.chance.choice([10, 20_000])))

    def rename(self, path):
        path.rename(self.new_name(path.suffix))

    def copy(self, path):
        shutil.copy2(path, self.new_name(path.suffix))

    def delete(self, path):
        path.unlink()

    def shift(self, path):
        shift_time(path, 3600)

    def flip(self, path):
        rot(path, lambda data: data and flipped(data, [self.chance.randrange(len(data))], 1))

    def hole(self, path):
        rot(path, lambda data: hole(len(data) // 3, len(data) // 20, noise=True)(data))

    def slip(self, path):
        rot(path, lambda data: data[: len(data) // 2] + data[len(data) // 2 + 1 :])

    def cut(self, path):
        rot(path, lambda data: data[: len(data) * self.chance.choice([0, 10, 19]) // 20])

    def blank(self, path):
        rot(path, lambda data: bytes(len(data)))

    def ruin(self, path):
        rot(path, lambda data: self.noise(len(data)))

    def harm_parity(self, _):
        parts = sorted([*self.root.rglob("*.parity"), *Path("store").glob("*.volume")])
        choice, harm = self.chance.random(), self.chance.choice([self.flip, self.hole, self.ruin])
        if parts:
            harm(parts[int(choice * len(parts))])


def played(kind, seed):
    with (
        tempfile.TemporaryDirectory() as home,
        contextlib.chdir(home),
        mock.patch.object(os, "fsync"),
        mock.patch.object(placing, "PIECE_SIZE", 512 if seed % 2 else placing.PIECE_SIZE),
    ):
        yield from Sequence(kind, seed).lines()


if __name__ == "__main__":
    record = {kind: [list(played(kind, seed)) for seed in range(SEEDS)] for kind in KINDS}
    Path(sys.argv[1]).write_bytes(lzma.compress(json.dumps(record).encode()))
