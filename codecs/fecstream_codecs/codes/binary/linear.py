"""Any binary linear code, from its generator or its parity-check matrix."""

import numpy as np

from fecstream_codecs.algebra import gf2, matrices
from fecstream_codecs.algebra.matrices import Matrix
from fecstream_codecs.base.buffers import Bytes
from fecstream_codecs.base.syntax import Parameter, ParameterError
from fecstream_codecs.codes.binary.linear_code import BOUNDED, COMPLETE, MAX_DENSE, LinearCode
from fecstream_codecs.codes.packed import PackedStage, decoders


class Linear(PackedStage):
    name = "linear"
    summary = "Any binary linear code, from a matrix written inline or in a file"
    example = "linear(g=10110;01101)"
    parameters = (
        Parameter("g", matrices.read, None),
        Parameter("h", matrices.read, None),
        decoders(BOUNDED, COMPLETE),
    )

    def __init__(self, g: Matrix | None, h: Matrix | None, decoder: str) -> None:
        if (matrix := g or h) is None or (g and h):
            raise ParameterError("h", "give either g=, the generator, or h=, the parity checks")
        if max(matrix.rows, matrix.columns) > MAX_DENSE:
            problem = f"the limit is {MAX_DENSE} rows and columns; for a sparse code use ldpc(h=)"
            raise ParameterError("g" if g else "h", problem)
        code = (from_generator if g else from_checks)(matrix.dense(), decoder)
        super().__init__(code, g=g, h=h, decoder=decoder)


def from_generator(generator: Bytes, decoder: str) -> LinearCode:
    """Words are the message times `generator`. Reducing it to [P | I] gives H = [I | Pᵀ]."""
    k, n = generator.shape
    reduced, information = gf2.row_reduce(generator, reversed(range(n)))
    if len(reduced) < k:
        raise ParameterError("g", f"only {len(reduced)} of its {k} rows are independent")
    if k == n:
        raise ParameterError("g", "it needs more columns than rows, to leave room for parity")
    parity = np.delete(np.arange(n), information)
    return LinearCode(gf2.null_space(reduced, information), parity, decoder, generator=generator)


def from_checks(checks: Bytes, decoder: str) -> LinearCode:
    """The parity goes where `checks` has the columns of an identity, or else as late as it can."""
    rows, n = checks.shape
    identity = np.eye(rows, dtype=np.uint8)
    order = np.arange(n)[::-1]
    units = order[checks[:, order].sum(axis=0) == 1]
    if np.array_equal(checks[:, :rows], identity) and not np.array_equal(
        checks[:, -rows:], identity
    ):
        order = order[::-1]
    elif checks[:, units].any(axis=1).all():
        order = units
    reduced, parity = gf2.row_reduce(checks, order.tolist())
    if not 0 < len(reduced) < n:
        raise ParameterError("h", f"its rank is {len(reduced)}; a code needs from 1 to {n - 1}")
    return LinearCode(reduced, parity, decoder, shown_checks=checks)
