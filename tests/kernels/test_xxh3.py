import numpy as np
import xxhash

from fecstream_codecs.kernels import xxh3
from fecstream_codecs.kernels.jit import Flat, FlatOut, TableOut, kernel


@kernel
def hash_in_two_steps(data: Flat, lead: int, sums: TableOut, out: FlatOut) -> None:
    xxh3.sum_blocks(lead, data[lead:], sums)
    xxh3.digest(data, sums, len(data), out)


def test_every_length_up_to_four_blocks_matches_the_library():
    data = np.random.default_rng(0).integers(0, 256, 2**20, np.uint8)
    out = np.empty(64, np.uint8)
    for size in *range(xxh3.SHORTEST, 4 * xxh3.BLOCK + 2), len(data):
        sums = np.empty(((size - 1) // xxh3.BLOCK + 1, 64), np.uint8)
        hash_in_two_steps(data[:size], size % 65, sums, out)
        assert out[:16].tobytes() == xxhash.xxh3_128_digest(data[:size]), size
