"""Pipelines and matrix files."""

import contextlib
import re
import traceback

import numpy as np

from fecstream_codecs.algebra import matrices, matrix_text
from fecstream_codecs.base.errors import PipelineError
from fecstream_codecs.base.options import DecodeOptions
from fecstream_codecs.base.text import decode_text
from fecstream_codecs.engine import StreamDecoder, StreamEncoder
from fecstream_codecs.formats.limits import cost_of_pipeline
from fecstream_codecs.pipeline import registry
from fecstream_codecs.pipeline.parser import ParsedPipeline
from support import flipped, run_through

PIPELINES = [
    *(entry.example for entry in registry.listing().codes),
    *registry.PRESETS,
    "ldpc(nr,300,100)",
    "ldpc(regular,96,48)",
    "ldpc(h=110100;011010;101001)",
    "linear(h=3x8:gaps:aaaqc)",
    "rs(15,11,m=4,depth=2)",
    "conv(7,5,puncture=1110)",
    "conv(7,5,ends=tailbiting,size=3)",
    "bch(76,64,pad=true,order=lsb,erased=true)",
    "cyclic(56,32,g=0x1fff409)",
    "ccsds-tm(size=9,depth=2,nrzm=1)",
    "dvb-ts(rate=7/8)",
    "rs(20,10) | sync(0xeb90,errors=1) | conv(7,5,puncture=1110) | nrzm",
    "sync(0x1acffc1d,size=1)",
    "crc(size=4,width=9,poly=0x11)",
]
KEYS = sorted({p.name for name in registry.STAGES for p in registry.stage_class(name).parameters})
WORDS = [
    *("detect", "complete", "burst", "positional", "nonsystematic", "dual", "nr", "regular"),
    *("irregular", "ccsds", "float", "sum-product", "bit-flip", "crc-3/gsm", "0xb", "x^3+x+1"),
    *("x^99999", "11;01", "0;0", "1101", "0.5", "1e400", "nan", "1.5kib", "²", "٣"),
    *("open", "tailbiting", "true", "lsb", "dvb", "0xeb90"),
]
SIGNS = [
    *"()|,=[];\"' \t\n\r\0#%-.0129ex\ufeff\udce9",
    *("[,", "0 ", "1,", "0\n", "0;", "...", "]\n["),
]
MATRICES = [
    "1 0 1 1 0\n0 1 1 0 1",
    "Title\n1;0;1\n0;1;1 # note\n",
    "G = [1 0 1 1 0; 0 1 1 0 1];",
    "array([[1., 0.],\n [0., 1.]])",
    "Columns 1 through 2\n 1 0\n 0 1\nColumn 3\n 0\n 1\n",
    ",0,1,2\n0,1,0,1\n1,0,1,1\n",
    "4 2 3\n\n0 -1 2 1\n1 0 -1 0\n",
    "1,00;0,00\n0,00;1,00\n",
    "5 2\n2 3\n1 1 2 1 1\n3 3\n1 0\n2 0\n1 2\n1 0\n2 0\n1 3 4\n2 3 5\n",
]


def _edited(choose, text):
    for _ in range(choose.below(4)):
        at, numbers = choose.below(len(text) + 1), list(re.finditer(r"\d+", text[:300]))
        match choose.below(8):
            case 0:
                text = text[:at] + text[at + 1 + choose.size(8) :]
            case 1:  # A long run shows any parser that looks ahead from every place.
                text = text[:at] + choose.pick(SIGNS) * (1 + choose.size(400_000)) + text[at:]
            case 2:
                text = text[:at] + choose.take(3).decode(errors="replace") + text[at:]
            case 3:
                value = choose.pick([*WORDS, *map(str, range(20))])
                text = text.replace(")", f",{choose.pick(KEYS)}={value})", 1)
            case _ if numbers:
                number = choose.pick(numbers)
                value = choose.field(int(number[0]), choose.pick([4, 8, 12, 17, 70]), 1)
                shown = choose.pick([str(value)] * 8 + [f"{value:#x}", "0x" + "f" * 5000])
                text = text[: number.start()] + shown + text[number.end() :]
    return text


def pipeline(choose):
    text = "|".join(_edited(choose, choose.pick(PIPELINES)) for _ in range(1 + choose.chance(0.3)))
    raw = choose.chance(0.5)
    try:
        parsed = ParsedPipeline(text)
        encoder, cost = StreamEncoder(parsed, raw=raw), cost_of_pipeline(parsed, raw)
    except PipelineError as error:
        assert len(message := str(error)) < 3000
        assert message.replace("\n", "").isprintable()
        return "refused"
    assert ParsedPipeline(str(parsed)) == parsed
    if cost.table_bytes > 2**25 or cost.group_bytes > 2**22 or cost.work_seconds > 2:
        return "costly"
    data, receives = choose.data(500), raw and any(s.name == "sync" for s in parsed.stages)
    if "sync(dvb" in str(parsed):
        data = bytes(byte if i % 188 else 0x47 for i, byte in enumerate(data))
    coded = run_through(encoder, choose.chunks(data))
    decoder = StreamDecoder(parsed, DecodeOptions(raw=raw, salvage=receives))
    decoded = run_through(decoder, choose.chunks(coded))
    if not receives:
        assert decoded == data.ljust(len(decoded), b"\0")
    elif data:  # Data that holds the marker can pass for more frames, if no code checks them.
        assert decoded or decoder.report.lost
    if raw and coded:
        run_through(
            StreamDecoder(parsed, DecodeOptions(raw=True, salvage=True)),
            [choose.harm(flipped(coded, [0]))],
        )
        ratios = np.random.default_rng(0).integers(-3, 4, 8 * len(coded), np.int8)
        run_through(
            StreamDecoder(parsed, DecodeOptions(raw=True, salvage=True, soft="int8")), [ratios]
        )
    return "coded"


def matrix_file(choose):
    encoding = choose.pick(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
    stored = _edited(choose, choose.pick(MATRICES)).encode(encoding, "replace")
    try:
        matrix = matrix_text.parse(decode_text(stored[choose.chance(0.05) :]))
    except ValueError as error:
        assert str(error).isprintable()
        assert traceback.extract_tb(error.__traceback__)[-1].line.startswith("raise"), "by accident"
        return "refused"
    again = matrices.read(str(matrix))
    assert (again.rows, again.columns) == (matrix.rows, matrix.columns)
    assert np.array_equal(again.ones, matrix.ones)
    for use in "linear(g={})", "linear(h={})", "ldpc(h={})":
        with contextlib.suppress(PipelineError):
            ParsedPipeline(use.format(matrix))
    return "read"
