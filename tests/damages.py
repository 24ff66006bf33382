"""Random containers and random damage, each as a `Case`: the truth, and what is left of it."""

import functools
import itertools
from dataclasses import dataclass, field

import numpy as np

import fecstream
from support import KIB, MIB, damaged, overwritten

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
STRIDE, FULL_GROUP = 4128, 1_054_736


@dataclass
class Case:
    data: bytes
    blob: bytes
    received: bytes
    is_promised: bool = False
    """Whether the presets promise to repair it."""
    sibling: bytes | None = None
    """The data of another version, whose container has filled holes."""
    sibling_blob: bytes = b""
    stranger: bytes | None = None
    """The data of an unrelated container that has."""
    edits: list = field(default_factory=list)
    """For each stretch that was replaced: its start, its length, and the length of what came."""

    def replace(self, start, size, new=b""):
        start = int(np.clip(start, 0, len(self.received)))
        self.edits.append((start, size, len(new)))
        self.received = self.received[:start] + new + self.received[start + size :]

    @functools.cached_property
    def origins(self):
        """For each byte received, its place in the container as written, or -1."""
        origins = np.arange(len(self.blob))
        for start, size, new in self.edits:
            origins = np.concatenate((origins[:start], np.full(new, -1), origins[start + size :]))
        return origins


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


def any_stages(random):
    return [random.choice(CODES) + random.choice(LINKS) for _ in range(random.integers(1, 3))]


def any_damage(random, number):
    stages = any_stages(random)
    pipeline = "default" if number % 16 == 0 else "|".join(stages) + random.choice(FRAMES)
    size = any_size(random, 2 * MIB if number % 64 == 0 else 8 * KIB)
    data = random.bytes(size) if random.random() < 0.8 else bytes(size)
    blob = received = fecstream.encode(data, pipeline)
    stranger = None
    if random.random() < 0.6:
        stranger = random.bytes(any_size(random, 8 * KIB))
        received = mangled(blob, random, fecstream.encode(stranger))
    if random.random() < 0.6:
        received = damaged(received, f"bsc({10 ** random.uniform(-5, -1)})", number)
    return Case(data, blob, received, stranger=stranger)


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
    blob = whole = fecstream.encode(data)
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
    return Case(data, whole, blob, is_promised=True)


def promised_hole(random):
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
    return Case(b"".join(members), whole, overwritten(whole, start + at, fill), not disputed)


def encoded(data, pipeline, flushes):
    encoder, edges = fecstream.Encoder(pipeline), [0, *(at for at in flushes if at < len(data))]
    groups = [encoder.feed(data[a:b]) + encoder.flush() for a, b in itertools.pairwise(edges)]
    return [*groups, encoder.feed(data[edges[-1] :]) + encoder.finish()]


def two_versions(random):
    """A case with no damage yet, the places where its groups meet, and a hole that suits it."""
    preset = "light" if random.random() < 0.15 else "default"
    pipeline, (first, hole), flushes = preset, PRESETS[preset], []
    kind = random.choice(["long", "flushed", "any pipeline", "short"], p=[0.4, 0.3, 0.15, 0.15])
    if kind == "long":
        size = first * random.choice([1, 1, 1, 1, 2, 2, 4]) + 1 + any_size(random, first - 1)
    elif kind == "short":
        size = any_size(random, first - 1)
    else:
        if kind == "any pipeline":
            pipeline = random.choice(["live", "|".join(any_stages(random)) + random.choice(FRAMES)])
        most = 4 * KIB if kind == "any pipeline" else 256 * KIB
        lengths = [1 + any_size(random, most) for _ in range(random.integers(2, 7))]
        (*flushes, size), first = np.cumsum(lengths).tolist(), lengths[0]
    data = random.bytes(size)
    groups = encoded(data, pipeline, flushes)
    case = Case(data, blob := b"".join(groups), blob)
    if kind != "short":
        case.sibling = sibling_of(data, first, random)[: size + (4 * KIB if flushes else MIB)]
        case.sibling_blob = b"".join(encoded(case.sibling, pipeline, flushes))
    edges = np.cumsum([len(group) for group in groups])
    if kind == "long":
        edges = range(FULL_GROUP, len(blob), FULL_GROUP)
    return case, edges, hole if kind in ("long", "flushed") else len(blob) * 8 // 100


def mixture(random, number):
    """Two or three kinds of damage, most often near the ends of the container and of its groups."""
    case, edges, hole = two_versions(random)
    case.stranger = random.bytes(any_size(random, 200 * KIB))
    donors = {
        "own": case.blob,
        "stranger": fecstream.encode(case.stranger),
        "zeros": bytes(2 * MIB),
    }
    donors["sibling"] = case.sibling_blob or case.blob
    kinds = ["flips", "sibling", "own", "stranger", "zeros", "slip", "cut"]
    for kind in random.choice(kinds, random.integers(2, 4), p=np.divide([4, 5, 3, 2, 1, 2, 3], 20)):
        length = len(case.received)
        size = random.choice([hole, 1 + any_size(random, hole), random.integers(hole + 1)])
        size = min(random.integers(12 * hole + 1) if random.random() < 0.1 else size, length // 3)
        room, near = length - size, any_size(random, length - size)
        at_edge = random.choice(edges) - random.integers(size + 1)
        at = random.choice([0, room, room, near, room - near, at_edge, random.integers(room + 1)])
        at = int(np.clip(at, 0, room))
        if kind == "flips":
            rate = random.choice([1e-3, 10 ** random.uniform(-7, -1.5)])
            case.received = damaged(case.received, f"bsc({rate})", number)
        elif kind == "cut":
            case.replace(random.choice([0, room, room]), size)
        elif kind == "slip":
            size = min(size, 1 + any_size(random, 16 * KIB))
            case.replace(at, *((size, b"") if random.random() < 0.5 else (0, random.bytes(size))))
        else:
            fill = filling(donors[kind], at, size, random)
            case.replace(at + (size - len(fill)) * (at == room), len(fill), fill)
    return case
