"""Frames that decode, and still must not be trusted.

A Reed-Solomon word of full length is a codeword again when it is inverted or rotated, and the
CCSDS randomiser is a codeword too. So after a flip of sign or a slip of whole bytes near the start
of a frame, the decoder "corrects" that start to fit the rest, and all the data is wrong. The
markers on both sides, and where the corrections lie, give it away.
"""

import numpy as np

from fecstream_codecs.base.buffers import Bytes
from fecstream_codecs.formats.receiver.markers import FixedMarker

# So many damaged bytes straight after the marker need the next marker to speak for the frame.
_LONG_RUN = 6
_NEAR = 3


def _wraps(received: Bytes, errors: Bytes, head: int) -> bool:
    """Whether the corrected word has at one end the bytes that were received past its other."""
    word, beyond = received[: len(errors)] ^ errors, received[len(errors) :]
    for shift in range(1, min(head, len(beyond)) + 1):
        if (word[:shift] == beyond[:shift]).all():
            return True
    tail = int(np.append(errors[::-1], 0).astype(bool).argmin())
    return bool(head and tail and received[0] == word[-tail])


def is_torn(marker: FixedMarker, row: Bytes, start: int, errors: Bytes, flips: Bytes) -> bool:
    """`row` has a frame's marker at `start`, and `errors` are what was corrected in its body.

    `flips` counts, for each byte of the row, the symbols that a convolutional code corrected.
    """
    body, end = start + marker.reach, start + marker.period
    own, following = marker.wrong_bits(np.array([row[start:body], row[end:][: marker.reach]]))
    # A byte can be right by chance, so it takes two to end the damage at the head.
    head = int((np.append(errors[1:], (0, 0)) | np.append(errors, 0) != 0).argmin())
    changed, at_an_edge = int(np.count_nonzero(errors)) + 1, bool(head or errors[-2:].any())

    around = row[max(0, start - changed) : body + changed]
    if own > marker.errors and at_an_edge and marker.places_in(around):
        return True
    if following <= marker.errors:
        return False
    if following >= marker.width - marker.errors:  # The sign flipped, but at which end?
        before, after = (flips[max(0, at - _NEAR) : at + _NEAR].sum() for at in (body, end))
        if head or (row[body - 1] ^ marker.word[-1]) & 1 or (before > after and not errors[-1]):
            return True
    if head >= _LONG_RUN or errors[0] == 0xFF or _wraps(row[body:], errors, head):
        return True
    around = row[max(0, end - changed) : end + head + marker.reach]
    return at_an_edge and bool(marker.places_in(around))


def has_moved(marker: FixedMarker, row: Bytes, start: int) -> bool:
    """Whether the next marker is inverted or a few bits astray, as after a flip or a slip."""
    end = start + marker.period
    if marker.wrong_bits(row[None, end:])[0] <= marker.errors:
        return False
    around = row[None, max(start + marker.reach, end - start) : end + start]
    return bool(np.min(marker.find(around)) <= marker.errors)
