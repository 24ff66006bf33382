"""Short codes against brute force, and the fast paths against the general one."""

import itertools
import math

import numpy as np
import pytest

import fecstream
from fecstream import Code
from support import damaged, random_bytes


def patterns(n, weights):
    places = [p for weight in weights for p in itertools.combinations(range(n), weight)]
    errors = np.zeros((len(places), n), np.uint8)
    for row, ones in zip(errors, places, strict=True):
        row[list(ones)] = 1
    return errors


def all_words(n):
    return (np.arange(2**n)[:, None] >> np.arange(n)[::-1] & 1).astype(np.uint8)


def sent(code, count):
    messages = np.random.default_rng(0).integers(0, 2, (count, code.k), np.uint8)
    return messages, code.encode(messages)


@pytest.mark.parametrize(
    ("name", "distance"),
    [
        ("parity(8)", 2),
        ("repeat(3)", 3),
        ("repeat(6)", 6),
        ("hamming(3,1)", 3),
        ("hamming(7,4)", 3),
        ("hamming(12,8)", 3),
        ("hamming(15,11,form=positional)", 3),
        ("secded(8,4)", 4),
        ("secded(22,16)", 4),
        ("secded(39,32,form=positional)", 4),
        ("secded(72,64)", 4),
        ("golay(23,12)", 7),
        ("golay(24,12)", 8),
        ("cyclic(15,7,g=0x1d1)", 5),
        ("cyclic(7,3,g=0x1d,form=nonsystematic)", 4),
        ("bch(15,5)", 7),
        ("bch(31,16)", 7),
        ("bch(40,22)", 7),
    ],
)
def test_every_pattern_up_to_the_limit(name, distance):
    code, t = Code(name), (distance - 1) // 2
    assert not code.syndrome(code.generator_matrix).any()
    errors = patterns(code.n, range(t + 1))
    messages, words = sent(code, len(errors))
    decoded, corrected = code.decode(words ^ errors)
    assert (decoded == messages).all()
    assert (corrected == errors.sum(axis=1)).all()
    if distance % 2 == 0:
        errors = patterns(code.n, [t + 1])
        assert (code.decode(sent(code, len(errors))[1] ^ errors).corrected == -1).all()


@pytest.mark.parametrize(
    ("name", "distance"),
    [
        ("parity(5)", 2),
        ("repeat(5)", 5),
        ("secded(8,4)", 4),
        ("golay(24,12)", 8),
        ("bch(127,92)", 11),
    ],
)
def test_errors_and_erasures_on_the_boundary(name, distance):
    code, random = Code(name), np.random.default_rng(1)
    messages, words = sent(code, 2000)
    rank = random.random(words.shape).argsort(axis=1)
    s = random.integers(0, distance, (2000, 1))
    erased = rank < s
    errors = np.where(erased, random.random(words.shape) < 0.5, rank < s + (distance - 1 - s) // 2)
    decoded, corrected = code.decode(words ^ errors, erased)
    assert (decoded == messages).all()
    assert (corrected == errors.sum(axis=1)).all()
    assert (code.decode(words, rank < distance).corrected == -1).all()


@pytest.mark.parametrize("seed", range(12))
def test_any_linear_code_decodes_to_a_nearest_word(seed):
    random = np.random.default_rng(seed)
    n = int(random.integers(4, 13))
    checks = random.integers(0, 2, (random.integers(2, n), n))
    checks[0, 0] = 1
    checks = np.vstack((checks, checks[0] ^ checks[1]))  # A dependent row.
    code, received = Code(parity_check=checks, decoder="complete"), all_words(n)
    book = code.encode(all_words(code.k))
    assert {bytes(word) for word in book} == {
        bytes(w) for w in received if not (checks @ w % 2).any()
    }
    nearest = (received[:, None] ^ book).sum(axis=2, dtype=int).min(axis=1)
    decoded, corrected = code.decode(received)
    assert ((code.encode(decoded) ^ received).sum(axis=1) == nearest).all()
    assert (corrected == nearest).all()

    t = (int(book[1:].sum(axis=1).min()) - 1) // 2
    mixed = np.triu(np.ones((code.k, code.k), int)) @ code.generator_matrix % 2
    bounded = Code(generator=mixed)
    assert (bounded.decode(received).corrected == np.where(nearest <= t, nearest, -1)).all()
    assert (bounded.decode(all_words(code.k) @ mixed % 2).messages == all_words(code.k)).all()


@pytest.mark.parametrize("r", range(2, 17))
@pytest.mark.parametrize("form", ["systematic", "positional"])
def test_hamming_codes_of_every_size(r, form):
    code = Code(f"hamming({2**r - 1},{2**r - 1 - r},form={form})")
    columns = code.parity_check_matrix.T @ (1 << np.arange(r)[::-1])
    assert sorted(columns) == list(range(1, 2**r))
    assert form == "systematic" or (columns == np.arange(1, 2**r)).all()
    messages, words = sent(code, 9)
    assert not code.syndrome(words).any()
    words[np.arange(9), np.linspace(0, code.n - 1, 9).astype(int)] ^= 1
    assert (code.decode(words).messages == messages).all()


@pytest.mark.parametrize(
    ("n", "k", "g", "burst"),
    [(7, 3, 0x1D, 2), (15, 9, 0x79, 3), (35, 27, 0x16B, 3), (279, 265, 0x4A25, 5)],
)
def test_error_trapping_corrects_every_burst(n, k, g, burst):
    code = Code(f"cyclic({n},{k},g={g},decoder=burst)")
    shapes = np.pad(all_words(burst), ((0, 0), (0, n - burst)))
    errors = np.vstack([np.roll(shapes, shift, axis=1) for shift in range(n)])
    messages, words = sent(code, len(errors))
    decoded, corrected = code.decode(words ^ errors)
    assert (decoded == messages).all()
    assert (corrected == errors.sum(axis=1)).all()
    assert code._code.burst == burst


@pytest.mark.parametrize(
    "name",
    [
        "repeat(2)",
        "repeat(3)",
        "secded(8,4)",
        "hamming(8,4)",
        "hamming(7,4)",
        "golay(24,12)",
        "secded(39,32)",
        "secded(72,64)",
        "parity(8)",
        "cyclic(7,3,g=0x1d,form=nonsystematic)",
        "cyclic(15,9,g=0x79,decoder=burst)",
        "repeat(3,decoder=detect)",
    ],
)
@pytest.mark.parametrize("channel", ["bsc(0)", "bsc(2e-5)", "bsc(0.03)"])
def test_long_inputs_take_short_cuts_to_the_same_result(name, channel):
    code, data = Code(name), np.frombuffer(random_bytes(24_048), np.uint8)
    coded = fecstream.encode(data, name, raw=True)
    words = np.unpackbits(data).reshape(-1, code.k) @ code.generator_matrix % 2
    assert coded == np.packbits(words).tobytes()
    received = np.frombuffer(damaged(coded, channel), np.uint8)
    messages, corrected = code.decode(
        np.unpackbits(received, count=math.prod(words.shape)).reshape(words.shape)
    )
    decoded, report = fecstream.recover(received, name, raw=True)
    assert decoded == np.packbits(messages).tobytes()
    assert (report.blocks, report.corrected_blocks) == (len(words), (corrected > 0).sum())
    assert report.corrected_symbols == corrected[corrected > 0].sum()
    assert report.uncorrectable_blocks == (corrected < 0).sum()


@pytest.mark.parametrize("depth", [8, 13, 24])
@pytest.mark.parametrize("name", ["hamming(7,4)", "secded(8,4)", "golay(23,12)"])
def test_the_interleaver_reads_bits_by_columns(name, depth):
    data, pipeline = random_bytes(Code(name).k * depth), f"{name}|interleave({depth})"
    bits = np.unpackbits(np.frombuffer(fecstream.encode(data, name, raw=True), np.uint8))
    expected = np.packbits(bits.reshape(8, depth, -1).transpose(0, 2, 1)).tobytes()
    assert fecstream.encode(data, pipeline, raw=True) == expected
    decoded, report = fecstream.recover(expected, pipeline, raw=True)
    assert (decoded, report.status) == (data, "clean")
