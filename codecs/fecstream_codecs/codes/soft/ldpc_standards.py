"""The LDPC codes of Wi-Fi, 5G NR and CCSDS."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from fecstream_codecs import tables
from fecstream_codecs.algebra import gf2
from fecstream_codecs.base.buffers import Bytes, ceil_div
from fecstream_codecs.base.syntax import ParameterError
from fecstream_codecs.codes.soft.ldpc_graph import Graph
from fecstream_codecs.codes.soft.tiles import Indices, Sums

# Set i of the lifting sizes is this base times the powers of two, up to 384.
_NR_BASES = (2, 3, 5, 7, 9, 11, 13, 15)
NR_LIFTINGS = {
    base << i: index for index, base in enumerate(_NR_BASES) for i in range(8) if base << i <= 384
}
# Each base graph's message columns and rows, and the columns of its circular buffer at which the
# redundancy versions start.
_NR_SHAPES = {1: (22, 46), 2: (10, 42)}
_NR_STARTS = {1: (0, 17, 33, 56), 2: (0, 13, 25, 43)}
_C2_Z = 511


@dataclass(frozen=True)
class LdpcDesign:
    """An LDPC code whose graph is built when first needed."""

    n: int
    k: int
    edges: int
    """About how many ones the matrix has."""
    graph: Callable[[], Graph]
    sent: Bytes | None = None
    """The columns that make up a word, if not all. The one after the last is always zero."""
    skipped: int = 0
    """Information columns before the message. They, and any after it, are zero."""
    encoder: Callable[[], tuple[Bytes, Sums, int]] | None = None
    """In place of `Graph.solve`."""
    min_sum: Callable[[Bytes, Indices, int], tuple[Bytes, Bytes]] | None = None
    """A layered int8 decoder that knows the matrix, and takes one word at a time."""
    filling: int = 0
    """The bits at the end of a word that are always zero."""
    scale: float | None = None
    typical: int | None = None
    """Min-sum's factor, and the size of a channel value in int8, if the usual ones do badly."""

    @functools.cached_property
    def distinct(self) -> int:
        """How many columns a word sends. If it is longer, it goes through them again."""
        return self.n if self.sent is None else len(np.unique(self.sent[: self.n - self.filling]))


def _rotation(shift: int, z: int) -> Bytes:
    return (np.arange(z) + shift) % z


def no_such_code(family: str, n: int, k: int, sizes: list[tuple[int, int]]) -> ParameterError:
    nearest = sorted(sizes, key=lambda size: abs(size[0] - n) + abs(size[1] - k))[:2]
    names = " and ".join(f"ldpc({family},{n},{k})" for n, k in nearest)
    return ParameterError("n", f"the standard has no such code; the nearest are {names}")


def wifi(n: int, k: int) -> LdpcDesign:
    table = [list(map(int, row)) for row in tables.rows("ldpc-wifi.txt")]
    base, z = [row[2:] for row in table if row[:2] == [n, k]], n // 24
    if not base:
        raise no_such_code("wifi", n, k, sorted({(row[0], row[1]) for row in table}))
    blocks = [
        (r, c, _rotation(s, z)) for r, row in enumerate(base) for c, s in enumerate(row) if s >= 0
    ]
    return LdpcDesign(n, k, len(blocks) * z, lambda: Graph.lifted((len(base), 24), z, blocks))


def nr_lifting(n: int, k: int, graph: int | None, z: int | None) -> tuple[int, int]:
    """The base graph and z, as TS 38.212 chooses them in sections 7.2.2 and 5.2.2."""
    if graph is None:
        graph = 2 if k <= 292 or (k <= 3824 and k <= 0.67 * n) or (k <= 3840 and 4 * k <= n) else 1
    columns = _NR_SHAPES[graph][0]
    used = columns if graph == 1 or k > 640 else 9 if k > 560 else 8 if k > 192 else 6
    if z is None:
        z = min((size for size in NR_LIFTINGS if used * size >= k), default=384)
    if z not in NR_LIFTINGS:
        nearest = min(NR_LIFTINGS, key=lambda size: abs(size - z))
        raise ParameterError("z", f"not a lifting size; the nearest is {nearest}")
    if k > columns * z:
        raise ParameterError(
            "k", f"base graph {graph} with z = {z} takes at most {columns * z} bits"
        )
    return graph, z


def nr(n: int, k: int, graph: int, z: int, version: int) -> LdpcDesign:
    """The bit selection of section 5.4.2.1: n bits of the circular buffer, without its fillers."""
    # The first 2z bits are never sent, so the parity must stand in for them and then some.
    if n < (least := k + ceil_div(max(k, 2 * z), 18)):
        raise ParameterError("n", f"n must be at least {least}")
    columns, rows = _NR_SHAPES[graph]
    buffer = np.r_[2 * z : max(k, 2 * z), columns * z : (columns + rows) * z]
    start = np.searchsorted(buffer, (2 + _NR_STARTS[graph][version]) * z)
    design = nr_sending(np.resize(np.roll(buffer, -start), n), k, graph, z)
    if version and k > 0.3 * n:  # Much of the message is unsent, and needs finer steps in int8.
        return replace(design, typical=32 if k > 0.7 * n else 13)
    return design


def nr_sending(sent: Bytes, k: int, graph: int, z: int) -> LdpcDesign:
    """The code whose words are these columns, with no more checks than it takes to reach them."""
    n, columns = len(sent), _NR_SHAPES[graph][0]
    rows = max(4, int(sent.max()) // z + 1 - columns)
    entries = [
        list(map(int, row[1:])) for row in tables.rows("ldpc-nr.txt") if row[0] == str(graph)
    ]
    blocks = [(r, c, _rotation(shifts[NR_LIFTINGS[z]], z)) for r, c, *shifts in entries if r < rows]
    return LdpcDesign(
        n, k, len(blocks) * z, lambda: Graph.lifted((rows, columns + rows), z, blocks), sent
    )


def _ccsds_rows(kind: str, key: object) -> list[list[str]]:
    return [row[2:] for row in _ccsds_table() if row[:2] == [kind, str(key)]]


@functools.cache
def _ccsds_table() -> list[list[str]]:
    return tables.rows("ldpc-ccsds.txt")


def _summed_blocks(
    base: list[list[str]], z: int, place: Callable[[int, int], Bytes]
) -> tuple[int, Callable[[], Graph]]:
    blocks = [
        (r, c, place(int(term), z))
        for r, row in enumerate(base)
        for c, terms in enumerate(row)
        for term in terms.split(",")
        if term != "-"
    ]
    return len(blocks) * z, lambda: Graph.lifted((len(base), len(base[0])), z, blocks)


def _ar4ja_permutation(index: int, size: int) -> Bytes:
    if not index:
        return np.arange(size)
    theta = int(_ccsds_rows("theta", "all")[0][index - 1])
    phi = np.array([int(row[index - 1]) for row in _ccsds_rows("phi", size)])
    quarter = np.arange(size) // (size // 4)
    return np.asarray(
        size // 4 * ((theta + quarter) % 4) + (phi[quarter] + np.arange(size)) % (size // 4)
    )


def _c2_encoder() -> tuple[Bytes, Sums, int]:
    """H has two dependent rows, and only the standard's generator says which subcode is meant."""
    firsts = gf2.bits_of(
        (int(piece, 16) for row in _ccsds_rows("generator", 8176) for piece in row), _C2_Z
    )
    blocks, shifts = firsts.reshape(14, 2, _C2_Z), np.arange(_C2_Z)
    k = 14 * _C2_Z
    steps = (
        (k + piece * _C2_Z + bit, np.flatnonzero(blocks[:, piece, (bit - shifts) % _C2_Z]))
        for piece in range(2)
        for bit in range(_C2_Z)
    )
    return np.arange(k, 8176), Sums.of(steps), 8176


def ccsds(n: int, k: int) -> LdpcDesign:
    telecommand = [(128, 64), (256, 128), (512, 256)]
    deep_space = {
        (k + 2 * (k // parts), k): (rate, k // parts)
        for k in (1024, 4096, 16384)
        for rate, parts in (("1/2", 2), ("2/3", 4), ("4/5", 8))
    }
    if (n, k) in telecommand:
        return LdpcDesign(n, k, *_summed_blocks(_ccsds_rows("blocks", n), n // 8, _rotation))
    if (n, k) in deep_space:
        rate, size = deep_space[n, k]
        return LdpcDesign(
            n,
            k,
            *_summed_blocks(_ccsds_rows("protograph", rate), size, _ar4ja_permutation),
            np.arange(n),
        )
    if (n, k) in ((8176, 7154), (8160, 7136)):
        edges, graph = _summed_blocks(_ccsds_rows("blocks", 8176), _C2_Z, _rotation)
        sent = None if n == 8176 else np.r_[18:8176, 8176, 8176]
        return LdpcDesign(n, k, edges, graph, sent, 7154 - k, _c2_encoder, filling=2 * (n < 8176))
    raise no_such_code("ccsds", n, k, [*telecommand, *deep_space, (8176, 7154), (8160, 7136)])
