"""The DVD's product code, as ECMA-267 has it.

192 rows of 172 bytes get 16 rows of parity (PO) down their columns, and then all 208 rows get 10
bytes of parity (PI). On the disc, one PO row follows every 12 rows of data.
"""

import threading
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fecstream_codecs.base import syntax
from fecstream_codecs.base.buffers import Bytes, Mask, aligned
from fecstream_codecs.base.report import Tally
from fecstream_codecs.codes.algebraic.rs256 import FAILED, Rs256, rs256
from fecstream_codecs.codes.packed import DETECT, decoders
from fecstream_codecs.stages.received import Guessed, Received, flags_by_row
from fecstream_codecs.stages.stage import FixedBlockStage

_DATA_ROWS, _DATA_COLUMNS, _ROWS, _COLUMNS = 192, 172, 208, 182
_PO, _PI = rs256(_ROWS - _DATA_ROWS), rs256(_COLUMNS - _DATA_COLUMNS)
_RUN = _DATA_ROWS // _PO.r
# The row of the matrix that each row on the disc is.
_RECORDED = np.c_[np.arange(_DATA_ROWS).reshape(-1, _RUN), _DATA_ROWS:_ROWS].reshape(-1)
_PLACES = np.argsort(_RECORDED)
# A row of noise passes for one with five errors once in 700, and with four once in 6 million.
_TRUSTED_COST = 8
_TURNS = 8
# Blocks coded at once: the fewest whose columns fill whole tiles.
_BATCH = 32


class _BatchSpace(threading.local):
    """Fresh memory for each batch would take longer to get than the batch takes to code."""

    def __init__(self) -> None:
        self._space = aligned(_ROWS * _BATCH * _COLUMNS)

    def batch(self, blocks: int) -> Bytes:
        return self._space[: _ROWS * blocks * _COLUMNS].reshape(_ROWS, blocks, _COLUMNS)


_space = _BatchSpace()


class Dvd(FixedBlockStage):
    """A batch has the shape (rows, blocks, columns), so its rows and its columns are both words."""

    name = "dvd"
    summary = "The DVD's product code: 33,024 bytes to 37,856, against bursts of 2,600 bytes"
    example = "dvd"
    parameters = (decoders("iterative"),)
    block, word_bits = _DATA_ROWS * _DATA_COLUMNS, 8 * _ROWS * _COLUMNS
    distance = (_PO.r + 1) * (_PI.r + 1)
    tile, table_bytes, work = _BATCH, _BATCH * _ROWS * _COLUMNS, 100.0

    def __init__(self, decoder: str) -> None:
        self._decoder, self.corrects = decoder, decoder != DETECT
        # A burst can turn rows into other good rows, which only the columns show to be wrong.
        self.burst_bytes = ((_PO.r // 2 - 1) * _COLUMNS + 1) * self.corrects

    def __str__(self) -> str:
        return syntax.spell(self.name, self.parameters, {"decoder": self._decoder})

    @property
    def check_bits(self) -> float:
        return 8 * _PI.r  # At the least, each row that is not erased must pass.

    def encode_blocks(self, data: Bytes, out: Bytes) -> None:
        for first in range(0, len(data), _BATCH):
            blocks, recorded = data[first : first + _BATCH], out[first : first + _BATCH]
            batch = _space.batch(len(blocks))
            batch[:_DATA_ROWS, :, :_DATA_COLUMNS] = _by_row(blocks, _DATA_ROWS)
            _PI.add_parity(_rows(batch[:_DATA_ROWS]))
            _PO.add_parity(_columns(batch))
            _by_row(recorded, _ROWS)[_PLACES] = batch

    def decode_blocks(self, received: Received, out: Bytes) -> tuple[Received, Tally]:
        parts, total = [], Tally()
        for first in range(0, len(out), _BATCH):
            blocks, data = received[first : first + _BATCH], out[first : first + _BATCH]
            if tally := self._decode_quickly(blocks.without_empty_erasures(), data):
                parts.append(Received(data))
                total += tally
                continue
            for index in range(len(data)):
                block = blocks[index : index + 1].reshape(_ROWS, -1).map(lambda rows: rows[_PLACES])
                part, tally = self._decode_block(block, data[index : index + 1])
                parts.append(part)
                total += tally
        return Received.concatenate(parts, out), total

    def _decode_quickly(self, blocks: Received, out: Bytes) -> Tally | None:
        """A whole batch at once, if its rows can correct all the errors that it has."""
        if blocks.erasures is not None:
            return None
        batch, tally = _space.batch(len(out)), Tally(len(out))
        batch[_RECORDED] = _by_row(blocks.data, _ROWS)
        if not _is_codeword(batch):
            outcome = _PI.decode(_rows(batch), None, _rows(batch)) if self.corrects else None
            if not outcome or FAILED in outcome.cost or not _PO.all_codewords(_columns(batch)):
                return None
            changed = outcome.changed.reshape(_ROWS, -1).sum(axis=0)
            corrected, load = int(np.count_nonzero(changed)), _row_load(outcome.cost)
            tally = Tally(len(out), corrected, 0, int(changed.sum()), load)
        _by_row(out, _DATA_ROWS)[:] = batch[:_DATA_ROWS, :, :_DATA_COLUMNS]
        return tally

    def _decode_block(self, block: Received, out: Bytes) -> tuple[Received, Tally]:
        matrix, load = _decoded(block)
        changed = int(np.count_nonzero(matrix != block.data))
        kept = matrix if self.corrects else block.data
        out.reshape(_DATA_ROWS, -1)[:] = kept[:_DATA_ROWS, :_DATA_COLUMNS]
        if load is not None and (self.corrects or not changed):
            return Received(out), Tally(1, int(changed > 0), 0, changed, load)
        # A row that passes may have been wiped, so no part of a failed block is sure.
        zeros = np.count_nonzero(block.data, axis=1) == 0
        is_blank = block.has_firm(axis=1).any() or _wiped(zeros, np.zeros_like(zeros)).any()
        flags = np.full_like(out, 0xFF)
        result = Received(out, flags, hinted=True, blanks=flags if is_blank else None)
        return result, Tally(1, uncorrectable_blocks=1, load=1.0)


def _by_row(blocks: Bytes, rows: int) -> Bytes:
    """A view of the blocks as a batch."""
    return blocks.reshape(len(blocks), rows, -1).swapaxes(0, 1)


def _rows(batch: Bytes) -> Bytes:
    return batch.reshape(-1, _COLUMNS, 1)


def _columns(batch: Bytes) -> Bytes:
    return batch.reshape(1, _ROWS, -1)


def _is_codeword(batch: Bytes) -> bool:
    """The PO rows are sums of the others if the columns are right, and need no check then."""
    return _PO.all_codewords(_columns(batch)) and _PI.all_codewords(_rows(batch[:_DATA_ROWS]))


def _row_load(costs: Bytes) -> float:
    """A row at its limit counts as one of those that the columns could fill."""
    return int(costs.max()) / _PI.r / _PO.r


def _corrected(code: Rs256, words: Received) -> tuple[Received, Bytes]:
    """The matrix, in which only the words that failed keep their erasures; and each word's cost."""
    matrix = np.empty_like(words.data)
    outcome = code.decode_received(words, matrix, correct=True)
    cost = outcome.cost if outcome else np.zeros_like(matrix[:, 0])
    result = replace(words.map(lambda flags: flags * (cost == FAILED)[:, None]), data=matrix)
    return result.reshape(_ROWS, _COLUMNS).without_empty_erasures(), cost.reshape(-1)


def _decoded(block: Received) -> tuple[Bytes, float | None]:
    """Decode rows and columns in turns. Returns the matrix and the load, or None if it failed."""
    # Each direction checks the other, so either may spend all its parity on erasures.
    block, costs = _corrected(_PI, replace(block, guessed=Guessed.NONE).map(_rows))
    first_turn, lost_rows = block.data, np.count_nonzero(costs == FAILED)
    if not lost_rows and _PO.all_codewords(_columns(block.data)):
        return block.data, _row_load(costs)
    for _ in range(_TURNS):
        before = block.data
        for rows in _suspects(before, costs):
            erased = Received(before, flags_by_row(rows, _COLUMNS))
            matrix = _corrected(_PO, erased.map(_columns))[0].data
            if _is_codeword(matrix):
                wrong_rows = int((matrix != first_turn).any(axis=1).sum())
                return matrix, min(1.0, max(1, wrong_rows) / _PO.r)
        # Too many rows are bad to erase them, so the columns find their own errors.
        block, costs = _corrected(_PO, block.map(_columns))
        if block.erasures is None and 0 < np.count_nonzero(costs == FAILED) < _PI.r:
            hints = np.tile((costs == FAILED) * np.uint8(0xFF), (_ROWS, 1))
            block = Received(block.data, hints, hinted=True)
        block, costs = _corrected(_PI, block.map(_rows))
        if np.array_equal(block.data, before):
            break
    return first_turn, None


def _suspects(matrix: Bytes, costs: Bytes) -> Iterator[Mask]:
    """Sets of rows to erase, each with weaker grounds than the one before."""
    failed, doubted = costs == FAILED, costs > _TRUSTED_COST
    zeros = np.count_nonzero(matrix, axis=1) == 0
    # Sixteen erasures leave no check, so then no row that is in doubt may be left out.
    if failed.sum() < _PO.r:
        yield failed
    # Zeros pass for good rows. Those beside a failed row are the likeliest to have been wiped.
    wiped = _wiped(zeros | doubted, failed)
    for rows in doubted, doubted | wiped, doubted | zeros:
        if 0 < rows.sum() <= _PO.r:
            yield rows
    # A wiped stretch may run on into rows that really are zeros, so each end of it is tried.
    on_disc = _RECORDED[wiped[_RECORDED]]
    for end in (on_disc[: _PO.r - 1], on_disc[1 - _PO.r :]) * (len(on_disc) > _PO.r):
        if (rows := doubted | np.isin(np.arange(_ROWS), end)).sum() < _PO.r:
            yield rows


def _wiped(candidates: Mask, failed: Mask) -> Mask:
    """The runs of `candidates` on the disc that have a failed row, or too many rows for data."""
    runs = np.cumsum(~candidates[_RECORDED])[_PLACES]
    telling = (np.bincount(runs, candidates) > _RUN) | (np.bincount(runs, failed) > 0)
    return np.asarray(candidates & telling[runs])
