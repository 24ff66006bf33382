"""Random pipelines, lengths and damage, on both sides of the limit. Wrong bytes must never pass.

`make trials` runs 100,000. Trial i depends only on i, so `python tests/trials.py 1 --first i`
repeats it.
"""

import argparse
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import fecstream
from support import assert_right_outside_losses, damaged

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


def mangled(blob, random):
    """Holes, slips and misplaced stretches, of any size."""
    blob = bytearray(blob)
    for _ in range(random.integers(1, 6)):
        at, source = random.integers(len(blob) + 1, size=2)
        size = int(2 ** random.uniform(0, np.log2(len(blob) + 2)))
        match random.integers(6):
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
    return bytes(blob)


def trial(number):
    random = np.random.default_rng(number)
    stages = [random.choice(CODES) + random.choice(LINKS) for _ in range(random.integers(1, 3))]
    pipeline = "default" if number % 8 == 0 else "|".join(stages) + random.choice(FRAMES)
    size = int(2 ** random.uniform(0, 21 if number % 64 == 0 else 13)) - 1
    data = random.bytes(size) if random.random() < 0.8 else bytes(size)
    blob = fecstream.encode(data, pipeline)
    if random.random() < 0.6:
        blob = mangled(blob, random)
    if random.random() < 0.6:
        blob = damaged(blob, f"bsc({10 ** random.uniform(-5, -1)})", number)
    try:
        recovered = fecstream.recover(blob)
        assert_right_outside_losses(recovered, data)
    except fecstream.FormatError:
        return "not recognised"
    except Exception as error:
        print(f"trial {number}: {error!r}", file=sys.stderr, flush=True)
        return f"WRONG in trial {number}"
    return recovered.report.status


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", type=int)
    parser.add_argument("--first", type=int, default=0)
    arguments = parser.parse_args()
    with ProcessPoolExecutor() as pool:
        numbers = range(arguments.first, arguments.first + arguments.count)
        outcomes = Counter(pool.map(trial, numbers, chunksize=50))
    print(dict(outcomes))
    sys.exit(any(outcome.startswith("WRONG") for outcome in outcomes))
