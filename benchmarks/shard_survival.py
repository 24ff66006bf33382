"""What 4+2 shards of 24 MiB survive, ours and those of zfec and ISA-L. For docs/shards.md."""

import contextlib
import io
import tempfile
from pathlib import Path

import zfec.easyfec
from pyeclib.ec_iface import ECDriver, ECDriverError

import fecstream
from benchmarks.measure import MIB, random_bytes
from benchmarks.survival import through

K, M = 4, 2
DATA = random_bytes(24 * MIB)


def one_bit(shard):
    return shard[:MIB] + bytes([shard[MIB] ^ 1]) + shard[MIB + 1 :]


def worn(shard):
    return through("bsc(1e-6)")(through("burst(12KiB,every=4MiB)")(shard))


def noise(rate, number):
    """The channel is seeded by the length of its input, so each shard gets another."""
    return lambda shard: through(f"bsc({rate})")(shard + bytes(number))[: len(shard)]


def hole(kibibytes, at):
    return through(f"burst({kibibytes}KiB,at={at}KiB)")


# What happens to each shard. None removes it, and those left out are intact.
CASES = {
    "Two gone": {0: None, 1: None},
    "Two gone, and one wrong bit in another": {0: None, 1: None, 2: one_bit},
    "Two gone; in the rest, bit errors at 1e-6 and a 12 KiB hole in every 4 MiB": {0: None, 1: None}
    | dict.fromkeys(range(2, 6), worn),
    "One gone, and a 200 KiB hole in each of three, at other offsets": {0: None}
    | {n: hole(200, 1100 + 250 * n) for n in (1, 2, 3)},
    "None gone, and bit errors at 3e-4 in all": {n: noise(3e-4, n) for n in range(6)},
    "Two gone, and a 200 KiB hole in another": {0: None, 1: None, 2: hole(200, 1100)},
    "Three gone": {0: None, 1: None, 2: None},
}


def harmed(shards, harms):
    harms = dict.fromkeys(range(K + M), bytes) | harms
    return {n: harms[n](bytes(shard)) for n, shard in enumerate(shards) if harms[n]}


def ours(pipeline, harms):
    with tempfile.TemporaryDirectory() as folder, contextlib.suppress(fecstream.UncorrectableError):
        paths = fecstream.split(io.BytesIO(DATA), folder, k=K, m=M, pipeline=pipeline)
        left = harmed((Path(path).read_bytes() for path in paths), harms)
        for number, shard in left.items():
            Path(paths[number]).write_bytes(shard)
        fecstream.join([paths[number] for number in left], out := io.BytesIO())
        return out.getvalue()
    return None


def with_zfec(harms):
    left = dict(list(harmed(zfec.easyfec.Encoder(K, K + M).encode(DATA), harms).items())[:K])
    decoder = zfec.easyfec.Decoder(K, K + M)
    return decoder.decode(list(left.values()), list(left), 0) if len(left) == K else None


def with_isal(harms):
    """At its best: in segments of 1 MiB for each shard, whose CRCs turn damage into erasures."""
    driver = ECDriver(k=K, m=M, ec_type="isa_l_rs_cauchy", chksum_type="inline_crc32")
    segments = [driver.encode(DATA[at : at + K * MIB]) for at in range(0, len(DATA), K * MIB)]
    size, data = len(segments[0][0]), b""
    left = harmed(map(b"".join, zip(*segments, strict=True)), harms).values()

    def is_sound(fragment):
        with contextlib.suppress(ECDriverError):
            return not driver.get_metadata(fragment, formatted=True)["chksum_mismatch"]
        return False

    for at in range(0, size * len(segments), size):
        if len(sound := list(filter(is_sound, (shard[at : at + size] for shard in left)))) < K:
            return None
        data += driver.decode(sound)
    return data


if __name__ == "__main__":
    print("| Damage | fecstream | With `-p none` | zfec | ISA-L |\n|---|---|---|---|---|")
    for name, harms in CASES.items():
        results = ours("light", harms), ours(None, harms), with_zfec(harms), with_isal(harms)
        words = (
            "lost" if r is None else "repaired" if r == DATA else "wrong data" for r in results
        )
        print(f"| {name} | {' | '.join(words)} |", flush=True)
