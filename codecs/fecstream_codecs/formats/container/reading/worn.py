"""A worn group has noise, but every frame in its place. The kernels correct it within its batch.

They take only a group of which the search is sure to say the same, and leave any other to it:

- Each marker and label can be read, so the search would find these frames and no others.
- Each correction is in a frame whose CRC fails, so erasing those frames gives the same words.
- No frame has many corrections in the words that hold the digest. So none is a sibling's, by the
  rule of `siblings.is_all_ours`, and the gate has no dispute to hear.
"""

import numpy as np

from fecstream_codecs.base.report import Report, Tally
from fecstream_codecs.codes.algebraic.reed_solomon import ReedSolomon
from fecstream_codecs.formats.container.format.batches import Mended
from fecstream_codecs.formats.container.format.labels import MOST_WRONG_BYTES, GroupLabel
from fecstream_codecs.formats.container.format.layout import Layout
from fecstream_codecs.formats.container.reading.placement import Doubt, Placement, can_erase
from fecstream_codecs.formats.container.reading.search.scanner import tolerance
from fecstream_codecs.formats.container.reading.siblings import MOST_WRONG_IN_DIGEST
from fecstream_codecs.kernels.groups import Tolerance


def tolerance_of(layout: Layout) -> Tolerance:
    return Tolerance(tolerance(layout), MOST_WRONG_BYTES, MOST_WRONG_IN_DIGEST)


def findings(
    layout: Layout, label: GroupLabel, start: int, mended: Mended
) -> tuple[Report, Placement] | None:
    """What the search would find of the group at `start`. None if only it can tell."""
    (code,), frames = layout.chain.stages, layout.group(label).frames
    assert isinstance(code, ReedSolomon)
    if not code.corrects:
        return None
    r, noisy = code.n - code.k, int(np.count_nonzero(mended.noisy))
    cost = 2 * max(mended.most_errors)
    if can_erase(noisy, layout.descriptor.frame_size, r * code.depth):
        # The search erases those frames, and a word is charged for the cheaper of the two ways.
        erased = mended.noisy.reshape(-1, len(mended.most_errors)).sum(axis=0).tolist()
        if max(erased) > r:
            return None
        cost = max(min(2 * e, s) for e, s in zip(mended.most_errors, erased, strict=True))
    report, census = Report(), [len(frames) - noisy, noisy] + [0] * (Doubt.MISSING - Doubt.NOISY)
    layout.chain.count(report, code, Tally(code.depth, mended.words, 0, mended.symbols, cost / r))
    report.frames.update(intact=len(frames) - noisy, damaged=noisy, missing=0)
    return report, Placement(start + frames, mended.noisy.astype(np.int64), census, False)
