"""Filled holes in what is stored: containers among other bytes, and shards."""

import numpy as np
import pytest

import fecstream
from fecstream.storage.places.sources import RangeSource
from fecstream_codecs.base.options import DecodeOptions
from fecstream_codecs.base.output import joined
from fecstream_codecs.formats.container.reading.stored.identity import read_descriptor
from fecstream_codecs.formats.container.reading.stored.inspection import inspect_stored
from fecstream_codecs.formats.container.reading.stored.restorer import Restorer
from fecstream_codecs.formats.shards.joiner import Joiner, Shard
from fecstream_codecs.formats.shards.shard import ShardSet, identify
from fecstream_codecs.formats.shards.splitter import split_stream
from support import KIB, MIB, flipped, overwritten, random_bytes


def readable(data):
    return RangeSource("test", len(data), 0, lambda start, stop: data[start:stop])


def restored(data):
    restorer = Restorer(readable(data), None, DecodeOptions(padded=True))
    whole = joined(portion.data for portion in restorer.portions())
    assert not restorer.report.lost
    return whole


def test_containers_among_other_bytes_are_mended_in_place():
    one, other, long = (fecstream.encode(random_bytes(size)) for size in (9000, 30_000, MIB))
    index, gap = random_bytes(70_000, 1), bytes(500)
    whole = index + one + one + gap + one + long + other + index
    found = inspect_stored(readable(whole), DecodeOptions(padded=True))
    assert (found.report.status, found.damage.ranges) == ("clean", [])
    assert [whole[start:end] for start, end in found.padding] == [index, gap, index]
    assert restored(whole) == whole
    starts = np.cumsum([len(index), len(one), len(one) + len(gap), len(one), len(long), len(other)])
    for at in *starts[:-1], *(starts[[1, 3, 4, 5]] - 700):
        for filling in bytes(700), other[:700], other[-700:], whole[at + 100 :][:700]:
            assert restored(overwritten(whole, at, filling)) == whole
    middle = starts[-1] - 9000
    assert restored(whole[:middle] + whole[middle + 50 :]) == whole
    assert restored(whole[:middle] + b"slip" + whole[middle:]) == whole


STRIPE = 2 * ShardSet.plan(2, 1, "light").share
DATA = random_bytes(3 * STRIPE + 300_000)


def shards_of(data):
    return [
        b"".join(map(bytes, parts)) for parts in zip(*split_stream([data], 2, 1, 1), strict=True)
    ]


@pytest.mark.parametrize("donor", ["itself", "its neighbour", "a sibling", "a container"])
def test_a_hole_in_a_shard(donor):
    """Another shard has a hole elsewhere, so this one cannot just be given up."""
    ours = shards_of(DATA)
    source = {
        "itself": lambda: ours[0],
        "its neighbour": lambda: ours[1],
        "a sibling": lambda: shards_of(DATA[:STRIPE] + flipped(DATA[STRIPE:], range(0, MIB, 999)))[
            0
        ],
        "a container": lambda: fecstream.encode(DATA),
    }[donor]()
    size, group = 300 * KIB, ours[0].index(ours[0][:64], MIB)
    ours[2] = overwritten(ours[2], 2 * group + 500 * KIB, bytes(size))
    for at in 0, group - 5000, group + 200 * KIB, len(ours[0]) - size:
        for start in 0, at, at + 3 * 4128, len(source) - size:
            files = [overwritten(ours[0], at, source[start:][:size]), *ours[1:]]
            identities = [identify(read_descriptor(readable(file))) for file in files]
            assert [number for _, number in identities] == [0, 1, 2]
            members = [Shard(*who, len(f), [f]) for who, f in zip(identities, files, strict=True)]
            joiner = Joiner(identities[1][0], members, 1, strict=True)
            assert joined(part for stripe in joiner.stripes() for part in stripe.data) == DATA
            assert bool(members[0].damage.ranges) == (files[0] != ours[0])
