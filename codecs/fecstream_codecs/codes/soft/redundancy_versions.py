"""Incremental redundancy: words that send different parts of one 5G codeword, as one word."""

from collections.abc import Sequence

import numpy as np

from fecstream_codecs.base.buffers import Bytes
from fecstream_codecs.base.errors import PipelineError
from fecstream_codecs.codes.soft.ldpc import Ldpc
from fecstream_codecs.codes.soft.ldpc_standards import nr_lifting, nr_sending
from fecstream_codecs.stages.stage import Stage

_MAY_DIFFER = ("n", "rv", "graph", "z")


def merged(attempts: Sequence[tuple[Stage, Bytes]]) -> tuple[Stage, Bytes]:
    """A stage that sends every bit that any of these does, and the sum of the ratios for each."""
    stages = [s for s, _ in attempts if isinstance(s, Ldpc) and s.values["family"] == "nr"]
    settings = {str([v for key, v in s.values.items() if key not in _MAY_DIFFER]) for s in stages}
    if len(stages) < len(attempts) or len(settings) > 1:
        names = " and ".join(list(dict.fromkeys(str(stage)[:80] for stage, _ in attempts))[:4])
        raise PipelineError(
            f"cannot combine {names}: attempts must have the same code, "
            "except that ldpc(nr,n,k) may differ in n and rv"
        )
    liftings = [nr_lifting(*(s.values[key] for key in ("n", "k", "graph", "z"))) for s in stages]
    if len(set(liftings)) > 1:
        found = " and ".join(f"graph={graph},z={z}" for graph, z in dict.fromkeys(liftings))
        raise PipelineError(f"these attempts have {found}; encode them all with the same")
    counts = {len(ratios) // stage.word_bits for stage, ratios in attempts}
    if len(counts) > 1:
        raise PipelineError(
            "the attempts must have equally many codewords, "
            f"but these have from {min(counts):,} to {max(counts):,}"
        )

    sent = [np.asarray(stage.design.sent) for stage in stages]
    columns, count = np.unique(np.concatenate(sent)), counts.pop()
    total = np.zeros((count, len(columns)), np.float32)
    for stage, own, (_, ratios) in zip(stages, sent, attempts, strict=True):
        words, step = ratios[: count * len(own)].reshape(count, len(own)), stage.design.distinct
        for lap in range(0, len(own), step):
            total[:, np.searchsorted(columns, own[lap : lap + step])] += words[:, lap : lap + step]
    values = stages[0].values
    return Ldpc(nr_sending(columns, values["k"], *liftings[0]), **values), total.reshape(-1)
