"""Random pipelines, lengths and damage, on both sides of the limit. Wrong bytes must never pass.

Odd trials keep to the damage that the presets promise to survive, and then a loss fails too.

`make trials` runs 100,000. Trial i depends only on i, so `python tests/trials.py 1 --first i`
repeats it.
"""

import argparse
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import fecstream
from support import KIB, MIB, assert_right_outside_losses, damaged, overwritten

CODES = [
    "rs(255,223)",
    "rs(255,253,fcr=1)",
    "rs(40,30,depth=7)",
    "rs(255,239,depth=64)",
    "rs(15,11,m=4)",
    "parity(8)",
    "repeat(3)",
    "hamming(7,4)",
    "hamming(63,57)",
    "secded(72,64)",
    "golay(23,12)",
    "cyclic(15,9,g=0x79,decoder=burst)",
    "bch(127,92)",
    "linear(g=10110;01101,decoder=complete)",
    "crc(crc-8,16)",
    "conv(7,5)",
    "polar(64,40)",
    "ldpc(wifi,648,540,iterations=5)",
    "turbo(40,iterations=2)",
    "circ",
    "cdrom",
]
LINKS = ["", "", "|interleave(3)", "|interleave(16)", "|forney(3,2)", "|scramble(ccsds)"]
FRAMES = ["", "", "|frame(64,crc-8)", "|frame(300,crc-16/arc)"]
# The data in a group, and the hole that is promised.
PRESETS = {"default": (223 * 4096 - 56, 120 * KIB), "light": (247 * 4096 - 56, 24 * KIB)}
STRIDE = 4128


def any_size(random, most):
    return int(2 ** random.uniform(0, np.log2(most + 1))) - 1


def mangled(blob, random, stranger):
    """Holes, slips and misplaced stretches, of any size."""
    blob = bytearray(blob)
    for _ in range(random.integers(1, 6)):
        at, source = random.integers(len(blob) + 1, size=2)
        size = int(2 ** random.uniform(0, np.log2(len(blob) + 2)))
        match random.integers(7):
            case 0:
                del blob[at : at + size]
            case 1:
                blob[at:at] = random.bytes(size)
            case 2:
                blob[at : at + size] = bytes(size)
            case 3:
                size = min(size, len(blob) // 3)  # A whole copy would be a second container.
                blob[at : at + size] = blob[source : source + size]
            case 4:
                blob[at : at + 1] = random.bytes(1)
            case 5:
                blob[at:at] = blob[max(0, at - min(size, len(blob) // 2)) : at]
            case 6:
                part = stranger[source % len(stranger) :][: min(size, len(stranger) // 3)]
                blob[at : at + len(part)] = part
    return bytes(blob)


def any_damage(random, number):
    stages = [random.choice(CODES) + random.choice(LINKS) for _ in range(random.integers(1, 3))]
    pipeline = "default" if number % 16 == 0 else "|".join(stages) + random.choice(FRAMES)
    size = any_size(random, 2 * MIB if number % 64 == 0 else 8 * KIB)
    data = random.bytes(size) if random.random() < 0.8 else bytes(size)
    blob = fecstream.encode(data, pipeline)
    if random.random() < 0.6:
        blob = mangled(blob, random, fecstream.encode(random.bytes(any_size(random, 8 * KIB))))
    if random.random() < 0.6:
        blob = damaged(blob, f"bsc({10 ** random.uniform(-5, -1)})", number)
    return data, blob


def sibling_of(data, group, random):
    """Data with the same first group, whose container therefore has the same marker."""
    at = random.integers(group, len(data))
    match random.integers(3):
        case 0:
            return data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :]
        case 1:
            return data[:at] + random.bytes(len(data) - at)
    return data[:at] + random.bytes(1 + any_size(random, MIB))


def filling(donor, at, size, random):
    """What a misdirected write brings: from either end, from nearby, or from anywhere."""
    near = at + random.choice([-1, 1]) * any_size(random, 256 * KIB)
    in_rhythm = at + STRIDE * random.integers(-40, 40)
    source = random.choice([0, len(donor), at, at, near, in_rhythm, random.integers(len(donor))])
    source = np.clip(source, 0, max(0, len(donor) - size))
    return donor[source : source + size]


def promised_wear(random, number):
    """The default's other promises: noise, a cut end, slips, and a hole in every 2 MiB."""
    data = random.bytes(PRESETS["default"][0] * random.integers(1, 4) + any_size(random, MIB // 2))
    blob = fecstream.encode(data)
    donor = blob if random.random() < 0.6 else fecstream.encode(random.bytes(len(data)))
    match random.integers(4):
        case 0:
            blob = damaged(blob, "bsc(1e-3)", number)
        case 1:
            cut = 100 * KIB - any_size(random, 100 * KIB)
            blob = blob[cut:] if random.random() < 0.5 else blob[:-cut]
        case 2:
            # At either end, part of a container is taken for one that is cut short, and a loss.
            for at in sorted(random.integers(STRIDE, len(blob) - 4 * STRIDE, 5), reverse=True):
                size = 8 * KIB - any_size(random, 8 * KIB)
                inserted = filling(donor, at, size, random) if random.random() < 0.6 else b""
                blob = blob[:at] + inserted + blob[at if inserted else at + size :]
        case 3:
            for at in range(any_size(random, MIB), len(blob), 2 * MIB):
                blob = overwritten(blob, at, filling(donor, at, 120 * KIB, random))
    return data, blob


def promised_hole(random):
    """The data, its damaged containers, and whether another reading has as good a claim."""
    is_long = random.random() < 0.4
    preset = "light" if is_long and random.random() < 0.2 else "default"
    group, hole = PRESETS[preset]
    size = group * random.integers(1, 3) + 1 if is_long else 0
    data = random.bytes(size + any_size(random, group - 1))
    blob = fecstream.encode(data, preset)
    hole = hole if is_long else len(blob) * 8 // 100
    if random.random() < 0.5:
        hole = 1 + any_size(random, hole - 1)

    others = [random.bytes(any_size(random, 200 * KIB)) for _ in range(3)]
    members = [data] + [[data, *others][i] for i in random.integers(4, size=random.choice([0, 2]))]
    ours = random.integers(len(members))
    members[0], members[ours] = members[ours], members[0]
    blobs = [blob if member is data else fecstream.encode(member) for member in members]
    whole, start = b"".join(blobs), sum(map(len, blobs[:ours]))

    room = len(blob) - hole
    edge = STRIDE * 255 + 16 * 138 - random.integers(hole + 1)
    anywhere = random.integers(room + 1, size=2)
    at = random.choice([0, room, any_size(random, room), room - any_size(random, room), *anywhere])
    at = min(edge, room) if is_long and random.random() < 0.15 else at
    disputed = False
    match random.integers(5 if is_long else 3):
        case 0:
            fill = filling(whole, start + at, hole, random)
        case 1:
            fill = filling(fecstream.encode(random.bytes(len(data)), preset), at, hole, random)
        case 2:
            fill = filling(b"".join(map(fecstream.encode, others)), at, hole, random)
        case _:
            sibling = sibling_of(data, group, random)
            fill = filling(fecstream.encode(sibling, preset), at, hole, random)
            # So few frames make a short last group that those in the hole may be the true ones.
            disputed = sibling[: size - 1] == data[: size - 1] and len(data) - size < 31 * 4096
    return b"".join(members), overwritten(whole, start + at, fill), disputed


def is_only_a_stranger(recovered, data):
    """Whether all that was found is a piece of the container that filled a hole, and it is lost."""
    return len(recovered.data) != len(data) and recovered.report.lost_ranges == [
        (0, len(recovered.data))
    ]


def trial(number):
    random = np.random.default_rng(number)
    if number % 16 == 1:
        (data, blob), may_be_lost = promised_wear(random, number), False
    elif number % 2:
        data, blob, may_be_lost = promised_hole(random)
    else:
        (data, blob), may_be_lost = any_damage(random, number), True
    kind = "promised" if number % 2 else "any"
    try:
        recovered = fecstream.recover(blob)
        if not number % 2 and is_only_a_stranger(recovered, data):
            return "any: not recognised"
        assert_right_outside_losses(recovered, data)
        assert may_be_lost or not recovered.report.lost, recovered.report.summary()
    except Exception as error:
        if isinstance(error, fecstream.FormatError) and not number % 2:
            return "any: not recognised"
        print(f"trial {number}: {error!r}", file=sys.stderr, flush=True)
        return f"WRONG in trial {number}"
    return f"{kind}: {recovered.report.status}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", type=int)
    parser.add_argument("--first", type=int, default=0)
    arguments = parser.parse_args()
    with ProcessPoolExecutor() as pool:
        numbers = range(arguments.first, arguments.first + arguments.count)
        outcomes = Counter(pool.map(trial, numbers, chunksize=50))
    print(dict(sorted(outcomes.items())))
    sys.exit(any(outcome.startswith("WRONG") for outcome in outcomes))
