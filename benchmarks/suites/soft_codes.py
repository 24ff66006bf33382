"""Soft-decision decoders, in megabits of data a second. Each row shows both sides' error rates."""

import ctypes

import ldpc
import numpy as np

import fecstream
from benchmarks.measure import Row, by_backend, fastest, random_bytes
from fecstream_codecs.analysis.channels import Channel

EVERY_BACK_END = True


def bits_of(data):
    return np.unpackbits(np.frombuffer(data, np.uint8))


def noisy(coded, ebn0_db, rate):
    """int8 values, as a demodulator gives them."""
    noise = np.random.default_rng(0).standard_normal(8 * len(coded), np.float32)
    received = 1 - 2.0 * bits_of(coded) + noise / (2 * rate * 10 ** (ebn0_db / 10)) ** 0.5
    return np.rint(32 * received).clip(-127, 127).astype(np.int8)


def transmitted(pipeline, size, ebn0_db):
    """Some data, and the values that arrive for it."""
    data = random_bytes(size)
    coded = fecstream.encode(data, pipeline, raw=True)
    return data, noisy(coded, ebn0_db, size / len(coded))


def wrong_bits(decoded, data):
    return bits_of(decoded[: len(data)]) != bits_of(data)


def libfec_viterbi(size, ebn0_db):
    libfec = ctypes.CDLL("libfec.so.0")
    libfec.create_viterbi27.restype = ctypes.c_void_p
    decoder = ctypes.c_void_p(libfec.create_viterbi27(8 * size))
    # Its default polynomials, 0x6d and 0x4f, are these with the oldest bit highest.
    data, values = transmitted("conv(133,171)", size, ebn0_db)
    symbols, out = (128 - values.astype(int)).astype(np.uint8), np.zeros(size, np.uint8)

    def decode():
        libfec.init_viterbi27(decoder, 0)
        libfec.update_viterbi27_blk(decoder, symbols.ctypes, 8 * size + 6)
        libfec.chainback_viterbi27(decoder, out.ctypes, 8 * size, 0)
        return out

    return decode, wrong_bits(decode(), data).mean()


def row(work, job, size, peer_name, peer, peer_size, target):
    times = fastest(job, peer)
    rates = (8e-6 * bytes_ / time for bytes_, time in zip((size, peer_size), times, strict=True))
    return Row(work, next(rates), peer_name, next(rates), target, "Mbit/s")


def beside_libfec(pipeline, ebn0_db, target=None):
    size = 3 * 2**16
    data, values = transmitted(pipeline, size, ebn0_db)
    peer, peer_errors = libfec_viterbi(size // 3, 3)

    def decode():
        return fecstream.recover(values, pipeline, raw=True, soft="int8").data

    work = f"`{pipeline}` at {ebn0_db} dB, bit errors {wrong_bits(decode(), data).mean():.0e}"
    return row(work, decode, size, f"libfec Viterbi, {peer_errors:.0e}", peer, size // 3, target)


def beside_ldpc():
    pipeline, words, few = "ldpc(wifi,1944,972)", 2048, 64
    data, code = random_bytes(words * 972 // 8), fecstream.Code(pipeline)
    received = b"".join(
        Channel("bsc(0.05)", 0).transmit([fecstream.encode(data, pipeline, raw=True)])
    )
    peer = ldpc.BpDecoder(
        code.parity_check_matrix,
        error_rate=0.05,
        max_iter=50,
        bp_method="minimum_sum",
        ms_scaling_factor=0.8125,
        input_vector_type="received_vector",
    )

    def theirs():
        return [peer.decode(word)[:972] for word in bits_of(received).reshape(words, -1)[:few]]

    assert (np.concatenate(theirs()) == bits_of(data)[: few * 972]).all()
    assert fecstream.decode(received, pipeline, raw=True) == data
    return row(
        f"`{pipeline}` at a crossover of 0.05, no errors",
        lambda: fecstream.decode(received, pipeline, raw=True),
        len(data),
        "ldpc, no errors",
        theirs,
        few * 972 // 8,
        by_backend(100, 50),
    )


def rows():
    yield beside_libfec("conv(171,133)", 3, 25)
    yield beside_libfec("polar(1024,512)", 3, by_backend(30, 15))
    yield beside_libfec("ldpc(wifi,648,540)", 4)
    yield beside_libfec("turbo(6144)", 0.7)
    yield beside_libfec("polar(1024,501,crc=11,list=8)", 2)
    yield beside_ldpc()
