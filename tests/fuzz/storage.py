"""Sidecars and shards, damaged or forged."""

import contextlib
import io
import struct
import tempfile
from pathlib import Path

import fecstream
from fecstream.storage import jobs
from fecstream.storage.places import place
from fecstream.storage.rules import Intent
from fecstream.storage.trees.targets import Selection
from fecstream_codecs.base.options import DecodeOptions
from fecstream_codecs.engine import StreamDecoder
from fecstream_codecs.formats.shards.shard import ShardSet
from fuzz.forgery import forged_descriptor, forged_stream
from stored import parity, rot, snapshot, store
from support import assert_right_outside_losses

_INDEX_HEAD = struct.Struct("<16sHBBQQBBIIH")
_FIELD_BITS = 16, 8, 8, 64, 64, 8, 8, 32, 32, 16


@contextlib.contextmanager
def scratch_folder():
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder)


def healed(folder, copy=None):
    """The outcomes of `repair`, without its net for bugs."""
    job, outcomes = jobs.Heal(Intent(write=True), copy and place(copy), 1), set()
    for target in Selection([place(folder)], (), 1).to_heal():
        for result in [target] if isinstance(target, fecstream.Result) else job(target):
            assert str(result)
            outcomes.add(result.to_dict()["outcome"])
    return outcomes


def _after_damage(choose, folder):
    whole = snapshot(folder)
    for path in sorted(whole):
        rot(path, choose.harm)
    before, outcomes = snapshot(folder), healed(folder)
    after = snapshot(folder)
    if outcomes <= {"clean", "repaired"}:
        assert after == whole
    elif "repaired" in outcomes:  # A shard whose header changed passes for that of another file.
        assert all(after[path] in (whole[path], before[path]) for path in whole)
    else:
        assert after == before
    assert outcomes != {"clean"} or before == whole
    return min(outcomes)


def sidecar(choose):
    with scratch_folder() as folder:
        file = store(folder / "file", choose.data(100_000))
        fecstream.protect(file, choose.pick(["14%", "1%", "100%"]), threads=1)
        if choose.chance(0.5):
            return _after_damage(choose, folder)
        rot(parity(file), lambda stored: _with_forged_index(choose, stored))
        if choose.chance(0.5):
            rot(file, choose.harm)
        return min(healed(folder))


def _with_forged_index(choose, stored):
    index = StreamDecoder(options=DecodeOptions(salvage=True)).feed_portions(stored)
    sound = bytes(next(portion.data for portion in index if len(portion.data)))
    magic, *fields = _INDEX_HEAD.unpack_from(sound)
    fields = [choose.field(*pair, 0.08) for pair in zip(fields, _FIELD_BITS, strict=True)]
    k, r, block, columns, width = fields[5:]
    if choose.chance(0.5):  # Keep the fields consistent, which gets them past the first checks.
        fields[4] = (k * block * columns - choose.below(block + 1)) % 2**64
    length = 32 * -(-columns // max(1, width)) + 4 * (k + r) * columns
    tables = sound[_INDEX_HEAD.size :].ljust(min(length, 2**18), b"\0")[:length]
    if choose.chance(0.3):
        tables = choose.harm(tables)
    rest = stored[len(fecstream.encode(sound)) :]
    return fecstream.encode(_INDEX_HEAD.pack(magic, *fields) + tables) + rest


def shard(choose):
    k, m = 1 + choose.below(4), 1 + choose.below(3)
    pipeline = choose.pick([None, "light", "light", "live", "hamming(7,4)"])
    with scratch_folder() as folder:
        data = choose.data(60_000)
        if forged := choose.chance(0.5):
            _forge_shards(choose, folder, k, m, pipeline)
        else:
            fecstream.split(io.BytesIO(data), folder, k=k, m=m, pipeline=pipeline, threads=1)
        outcome = None if forged else _after_damage(choose, folder)
        with contextlib.suppress(fecstream.FecError):
            fecstream.join(folder, out := io.BytesIO(), threads=1)
            assert forged or out.getvalue() == data
        with contextlib.suppress(fecstream.FecError), scratch_folder() as other:
            report = fecstream.join(folder, other / "out", salvage=True, threads=1).report
            if not forged:
                assert_right_outside_losses(
                    fecstream.Recovered((other / "out").read_bytes(), report), data
                )
        return outcome or min(healed(folder))


def _forge_shards(choose, folder, k, m, pipeline):
    sound = ShardSet.plan(k, m, pipeline, 1, choose.pick([None, 0, 3000])).descriptor
    common, script = forged_descriptor(choose, sound), choose.take(60)
    for number in range(k + m):
        values = (k, m, number, 1) if pipeline else (k, m, number)
        numbers = ",".join(str(choose.field(value, 9, 0.03)) for value in values)
        text = f"shard({numbers})|{sound.pipeline}"
        own = choose if choose.chance(0.2) else type(choose)(script)
        stream = forged_stream(own, common._replace(pipeline=text), sound.pipeline, k)
        store(folder / f"data.{number:02}.shard", stream)
