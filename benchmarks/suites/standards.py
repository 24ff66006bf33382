"""The codes of QR symbols, DVDs and 3G, on one core."""

from functools import partial

from qrcode import base, constants, util

import fecstream
from benchmarks.measure import compare, random_bytes
from benchmarks.suites.soft_codes import row, transmitted, wrong_bits

RS = "rs(255,223)"
QR_CALLS, TURBO_WORDS, TURBO_BITS = 10, 256, 5056


def qr(version, level, symbols, target):
    """Each of our calls takes so many symbols. With one small symbol, the call is most of it."""
    pipeline = f"qr({version},{level})"
    blocks = base.rs_blocks(version, getattr(constants, f"ERROR_CORRECT_{level}"))
    data, buffer = random_bytes(sum(block.data_count for block in blocks)), util.BitBuffer()
    buffer.buffer = list(data)
    assert fecstream.encode(data, pipeline, raw=True) == bytes(util.create_bytes(buffer, blocks))
    many = data * symbols
    return compare(
        f"raw `{pipeline}` encode, {symbols:,} to a call",
        lambda: [fecstream.encode(many, pipeline, raw=True) for _ in range(QR_CALLS)],
        QR_CALLS * len(many),
        "qrcode",
        partial(util.create_bytes, buffer, blocks),
        len(data),
        target,
    )


def dvd():
    data = random_bytes(223 * 33_024)
    for code, given in (
        (fecstream.encode, {"dvd": data, RS: data}),
        (fecstream.decode, {p: fecstream.encode(data, p, raw=True) for p in ("dvd", RS)}),
    ):
        ours, theirs = (partial(code, blob, p, raw=True) for p, blob in given.items())
        yield compare(f"raw `dvd` {code.__name__}", ours, len(data), f"`{RS}`", theirs, target=0.5)


def umts(ebn0_db=0.8):
    size, sides = TURBO_WORDS * TURBO_BITS // 8, []
    for pipeline in f"turbo({TURBO_BITS},standard=umts)", f"turbo({TURBO_BITS})":
        data, values = transmitted(pipeline, size, ebn0_db)
        job = partial(fecstream.recover, values, pipeline, raw=True, soft="int8")
        errors = wrong_bits(job().data, data).mean()
        sides += [f"`{pipeline}` at {ebn0_db} dB, bit errors {errors:.0e}", job, size]
    return row(*sides, 0.8)


def rows():
    yield qr(40, "H", symbols=1, target=20)
    yield qr(1, "M", symbols=1000, target=20)
    yield qr(1, "M", symbols=1, target=None)
    yield from dvd()
    yield umts()
