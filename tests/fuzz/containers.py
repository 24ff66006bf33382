"""Containers, through each reader that we have."""

import contextlib
import io
import itertools
from collections import deque

import fecstream
from fecstream.in_process import run
from fecstream_codecs.analysis.planning.estimation import ChannelTotals
from fecstream_codecs.analysis.planning.survey import ChannelSurvey
from fecstream_codecs.base.options import DecodeOptions
from fecstream_codecs.engine import StreamDecoder, StreamEncoder
from fecstream_codecs.formats.container.writing.geometry import geometry
from fuzz.forgery import forged_descriptor, forged_stream, forged_token
from fuzz.storage import healed, scratch_folder
from stored import store
from support import assert_right_outside_losses

PIPELINES = (
    "rs(255,223,depth=16)",
    "rs(20,18)|interleave(5)|frame(64)",
    "rs(255,253,fcr=1)|frame(300)",
    "crc(crc-8,16)|hamming(7,4)|forney(3,2)|frame(100)",
    "frame(32)",
    "default",
)


def damaged_container(choose):
    parts = [choose.data(40_000) for _ in range(1 + choose.below(3))]
    chunks = [chunk for part in parts for chunk in (fecstream.FLUSH, part)]
    pieces = run(StreamEncoder(choose.pick(PIPELINES)), chunks)
    data, blob = b"".join(parts), b"".join(bytes(piece.data) for piece in pieces)
    received = choose.harm(blob)
    try:
        recovered = fecstream.recover(received)
    except fecstream.FormatError:
        return "refused"
    assert_right_outside_losses(recovered, data)
    with (
        contextlib.suppress(fecstream.UncorrectableError),
        fecstream.open(io.BytesIO(received)) as file,
    ):
        at = file.seek(choose.below(len(data) + 1))
        assert file.read() == data[at:]
    if choose.chance(0.3):
        with scratch_folder() as folder:
            path = store(folder / "a.fec", received)
            outcomes = healed(folder)
            after = path.read_bytes()
            if not outcomes <= {"clean", "repaired"}:
                assert after == received
            elif recovered.report.skipped_bytes:  # Those may be the user's, and then they stay.
                assert blob in after
            else:
                assert after == blob
    return recovered.report.status


def forged_container(choose):
    """Anyone can forge a digest, so here any data may come out. Only errors must have names."""
    shape = geometry(fecstream.Pipeline(choose.pick(PIPELINES)))
    sound = shape.describe(bytes(8), choose.pick([None, 0, 100, 3000]))
    members = (forged_stream(choose, forged_descriptor(choose, sound)) for _ in itertools.count())
    blob = b"".join(itertools.islice(members, 1 + choose.chance(0.2)))
    blob = choose.harm(blob) if choose.chance(0.3) else blob
    with contextlib.suppress(fecstream.FecError), fecstream.open(io.BytesIO(blob)) as file:
        file.seek(choose.size(2**50))
        file.read(10)
    if choose.chance(0.3):
        with scratch_folder() as folder:
            store(folder / "a.fec", blob)
            healed(folder, copy=folder / "a.fec" if choose.chance(0.5) else None)
    try:
        decoder = StreamDecoder(
            options=DecodeOptions(salvage=True), checkpoints=True, observe=_survey()
        )
        marks = [piece.checkpoint for piece in run(decoder, choose.chunks(blob))]
        for offset, token in filter(None, marks):
            successor = StreamDecoder(options=DecodeOptions(salvage=True), observe=_survey())
            successor.resume(forged_token(choose, token))
            deque(run(successor, [blob[offset:]]), maxlen=0)
    except fecstream.FecError:
        return "refused"
    return decoder.report.status


def _survey():
    """As a server runs one on all that it decodes."""
    return ChannelSurvey(ChannelTotals().add).observe
