"""CRCs of 1 MiB, beside anycrc. One core."""

from functools import partial

import anycrc

import fecstream
from benchmarks.measure import MIB, by_backend, compare, random_bytes
from fecstream_codecs.framing.crc_model import catalogue

EVERY_BACK_END = True
MODELS = ("crc-5/usb", "crc-12/umts", "crc-16/xmodem", "crc-32", "crc-32c", "crc-64/ecma-182")


def rows():
    data = random_bytes(MIB)
    for name in MODELS:
        model = catalogue()[name]
        peer = anycrc.CRC(
            model.width, model.poly, model.init, model.refin, model.refout, model.xorout
        )
        assert peer.calc(data) == fecstream.crc(data, name)
        ours, target = partial(fecstream.crc, data, name), by_backend(1, 0.8)
        yield compare(
            f"`{name}`, 1 MiB", ours, MIB, "anycrc", partial(peer.calc, data), None, target
        )
