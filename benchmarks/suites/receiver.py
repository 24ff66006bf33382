"""The receiver beside libfec, which is told where each frame is, and DVB-S2's codes."""

import ctypes

import numpy as np

import fecstream
from benchmarks.measure import Row, fastest, random_bytes

ESN0_DB = 0.5
_MARKER, _WORD, _DATA = 4, 255, 223


def demodulated(coded, esn0_db):
    levels = 1 - 2 * np.unpackbits(np.frombuffer(coded, np.uint8)).astype(np.float32)
    noise = np.random.default_rng(0).standard_normal(len(levels), np.float32)
    levels += noise * (2 * 10 ** (esn0_db / 10)) ** -0.5
    return np.rint(32 * levels).clip(-127, 127).astype(np.int8)


class Libfec:
    """One Viterbi pass over the whole stream, and then each Reed-Solomon word."""

    def __init__(self, values, frames, depth):
        self.library, self.shape = ctypes.CDLL("libfec.so.0"), (frames, _MARKER + _WORD * depth)
        self.library.create_viterbi27.restype = ctypes.c_void_p
        self.bits = 8 * frames * self.shape[1]
        self.decoder = ctypes.c_void_p(self.library.create_viterbi27(self.bits))
        # Its default polynomials are ours in the other order, with neither inverted.
        pairs = values.astype(int).reshape(-1, 2)[:, ::-1] * [-1, 1]
        self.symbols = np.ascontiguousarray(128 - pairs, np.uint8)
        sequence = fecstream.encode(bytes(_WORD * depth), "scramble(ccsds)", raw=True)
        self.sequence = np.frombuffer(sequence, np.uint8)

    def __call__(self):
        library, out = self.library, np.empty(self.shape, np.uint8)
        library.init_viterbi27(self.decoder, 0)
        library.update_viterbi27_blk(self.decoder, self.symbols.ctypes, self.bits + 6)
        library.chainback_viterbi27(self.decoder, out.ctypes, self.bits, 0)
        blocks = (out[:, _MARKER:] ^ self.sequence).reshape(len(out), _WORD, -1)
        words = blocks.transpose(0, 2, 1).copy()
        for address in range(words.ctypes.data, words.ctypes.data + words.size, _WORD):
            library.decode_rs_ccsds(ctypes.c_void_p(address), None, 0, 0)
        return words[:, :, :_DATA].transpose(0, 2, 1).tobytes()


def ccsds_signal(frames, depth, esn0_db):
    data = random_bytes(frames * depth * _DATA)
    coded = fecstream.encode(data, f"ccsds-tm(depth={depth})", raw=True)
    return data, demodulated(coded, esn0_db)


def receive(values, depth):
    """In chunks of a MiB, as the command reads them."""
    chunks = (values[start : start + 2**20] for start in range(0, len(values), 2**20))
    return [f.data for f in fecstream.frames(chunks, f"ccsds-tm(depth={depth})", soft="int8")]


def beside_libfec(depth):
    frames, few = 4000 // depth, 250 // depth
    data, values = ccsds_signal(frames, depth, ESN0_DB)
    few_data, few_values = ccsds_signal(few, depth, ESN0_DB)
    peer = Libfec(few_values, few, depth)
    noise = np.random.default_rng(0).normal(0, 32, len(values)).clip(-127, 127).astype(np.int8)
    assert (b"".join(receive(values, depth)), peer(), receive(noise, depth)) == (data, few_data, [])
    locked, searching, theirs = fastest(
        lambda: receive(values, depth), lambda: receive(noise, depth), peer
    )
    name, rate = f"`ccsds-tm(depth={depth})`", len(few_values) / theirs / 1e6
    for work, seconds, target in (("in lock", locked, 8), ("searching noise", searching, 2)):
        ours = len(values) / seconds / 1e6
        yield Row(f"{name} {work}", ours, "libfec Viterbi and RS", rate, target, "Msymbol/s")


def frames_saved(frames=1000, depth=5, esn0_db=-1.7):
    data, values = ccsds_signal(frames, depth, esn0_db)
    size = depth * _DATA
    sent = {data[start : start + size] for start in range(0, len(data), size)}
    ours, theirs = set(receive(values, depth)) - {b""}, Libfec(values, frames, depth)()
    assert ours <= sent
    saved = sum(theirs[start : start + size] in sent for start in range(0, len(data), size))
    work = f"`ccsds-tm(depth={depth})` at an Es/N0 of {esn0_db} dB, frames saved"
    return Row(
        work, 100 * len(ours) / frames, "libfec Viterbi and RS", 100 * saved / frames, None, "%"
    )


def dvb_s2():
    data = random_bytes(128 * 4026)
    values = demodulated(fecstream.encode(data, "dvb-s2(1/2)", raw=True), -1.04)

    def decode():
        return fecstream.decode(values, "dvb-s2(1/2)", raw=True, soft="int8")

    assert decode() == data
    rate = 8e-6 * len(data) / fastest(decode)[0]
    work = "`dvb-s2(1/2)` at an Eb/N0 of 2 dB, 1 dB above its threshold"
    return Row(work, rate, "Our target", 30, 1, "Mbit/s")


def rows():
    yield from beside_libfec(1)
    yield from beside_libfec(5)
    yield frames_saved()
    yield dvb_s2()
