"""The LDPC codes of DVB-S2. Their words are too long to decode 64 at a time within the cache."""

import functools
from dataclasses import replace

import numpy as np

from fecstream_codecs import tables
from fecstream_codecs.base.buffers import Bytes, aligned
from fecstream_codecs.codes.soft.ldpc_graph import Graph
from fecstream_codecs.codes.soft.ldpc_standards import LdpcDesign, no_such_code
from fecstream_codecs.codes.soft.soft_code import Flags
from fecstream_codecs.codes.soft.tiles import Indices, Sums
from fecstream_codecs.kernels import circulants as kernels
from fecstream_codecs.kernels.circulants import ROW, WIDTH, Z
from fecstream_codecs.kernels.moves import transpose
from fecstream_codecs.kernels.vector import LANES


class DvbS2:
    """Message bit m of group g is in the checks x + m·q modulo n - k, for each address x of g.

    Parity bit i is in checks i and i + 1. So checks q apart make a layer of 360, parity bits q
    apart make a group, and in that order the matrix is made of rotations.
    """

    def __init__(self, n: int, k: int) -> None:
        table = tables.rows("ldpc-dvb-s2.txt")
        groups = [group for row in table if row[:2] == [str(n), str(k)] for group in row[2:]]
        if not groups:
            raise no_such_code("dvb-s2", n, k, sorted({(int(r[0]), int(r[1])) for r in table}))
        self._addresses = [(g, int(x)) for g, group in enumerate(groups) for x in group.split(",")]
        self._n, self._k, self._q = n, k, (n - k) // Z

    @property
    def design(self) -> LdpcDesign:
        edges = Z * (len(self._addresses) + 2 * self._q)
        design = LdpcDesign(
            self._n,
            self._k,
            edges,
            lambda: self._graph,
            encoder=self._encoder,
            min_sum=self.min_sum,
        )
        # At the two lowest rates a check has four or five bits, and min-sum hardly overrates it.
        # The channel's values then need more room below the limit of int8.
        return replace(design, scale=0.9375, typical=5) if 3 * self._k <= self._n else design

    @functools.cached_property
    def _graph(self) -> Graph:
        n, k, r = self._n, self._k, self._n - self._k
        (group, first), bits = np.array(self._addresses).T[:, :, None], np.arange(Z)
        checks = (first + bits * self._q) % r, np.arange(r), np.arange(1, r)
        columns = group * Z + bits, np.arange(k, n), np.arange(k, n - 1)
        return Graph((r, n), np.concatenate(checks, axis=None), np.concatenate(columns, axis=None))

    def _encoder(self) -> tuple[Bytes, Sums, int]:
        """Each check sets its last bit, so there is nothing to solve."""
        ends, parity = self._graph.ends, np.arange(self._k, self._n, dtype=np.int32)
        others = np.delete(self._graph.variables, ends - 1)
        sums = Sums(parity, (ends - 1 - np.arange(len(ends))).astype(np.int32), others)
        return parity, sums, self._n

    @functools.cached_property
    def _schedule(self) -> tuple[Indices, Indices, Indices]:
        """The `ends`, `edges` and `turns` of the kernel."""
        q, first = self._q, self._k // Z
        # Each edge is a group and a shift. The first check has no parity bit before it.
        layers = [[(first + j - 1, 0), (first + j, 0)] for j in range(q)]
        layers[0][0] = first + q - 1, Z - 1
        for group, address in self._addresses:
            layers[address % q].append((group, -(address // q) % Z))
        last = dict(edge for layer in layers for edge in layer)
        turns, edges = last.copy(), []
        for layer in layers:
            before, seen = {group: turns[group] for group, _ in layer}, set()
            for group, shift in layer:
                row = group * ROW
                starts = (row + (shift - turned[group]) % Z for turned in (before, turns, last))
                edges.append((*starts, ~row if group in seen else row))
                turns[group] = shift
                seen.add(group)
        return (
            np.cumsum([len(layer) for layer in layers], dtype=np.int32),
            np.array(edges, np.int32).T.copy(),
            np.array([last[group] for group in range(self._n // Z)], np.int32),
        )

    def min_sum(self, ratios: Bytes, scales: Indices, largest: int) -> tuple[Bytes, Flags]:
        """From a row of int8 for each word, which it overwrites, to its bits and its failure."""
        (ends, edges, turns), count, n, k = self._schedule, len(ratios), self._n, self._k
        bits, words = ratios.view(np.uint8), np.empty((count, n + LANES), np.uint8)
        in_order = bits[:, k:].reshape(count, Z, self._q)
        in_groups = words[:, k:n].reshape(count, self._q, Z)
        words[:, :k] = bits[:, :k]
        transpose(in_order, in_groups)
        unsolved, widest = np.empty(count, np.uint8), int(np.diff(ends, prepend=0).max())
        kernels.layered_min_sum(
            ends,
            edges,
            turns,
            scales,
            largest,
            words,
            unsolved,
            aligned(len(turns) * ROW),
            aligned(edges.shape[1] * WIDTH),
            aligned((kernels.FIRST_TOLD + widest) * WIDTH),
        )
        bits[:, :k] = words[:, :k]
        transpose(in_groups, in_order)
        return ratios < 0, unsolved > 0
