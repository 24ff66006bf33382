"""Theory against textbook values, exact arithmetic and brute force through the real decoders."""

import itertools
import math
from fractions import Fraction

import numpy as np
import pytest

from fecstream import Code, Pipeline, PipelineError, analyze
from fecstream_codecs.stages.chain import Chain
from fecstream_codecs.stages.received import Received
from support import shared


def all_words(length, symbols=2):
    return np.array(list(itertools.product(range(symbols), repeat=length)), np.uint8)


def nonzero(weights):
    return {weight: count for weight, count in enumerate(weights) if count}


def test_the_textbook_5_2_code():
    facts = analyze("linear(g=10110;01101)")
    assert (facts.n, facts.k, facts.rate, facts.d_min, facts.corrects) == (5, 2, 0.4, 3, 1)
    assert facts.generator == [[1, 0, 1, 1, 0], [0, 1, 1, 0, 1]]
    assert facts.parity_check == [[1, 0, 0, 1, 0], [0, 1, 0, 0, 1], [0, 0, 1, 1, 1]]
    leaders = "00000 00001 00010 00100 01000 10000 11000 10001"
    assert " ".join(facts.syndromes) == "000 011 101 001 010 100 110 111"
    assert " ".join(facts.syndromes.values()) == leaders
    assert facts.standard_array == [
        [f"{int(leader, 2) ^ word:05b}" for word in (0, 0b01101, 0b10110, 0b11011)]
        for leader in leaders.split()
    ]


@pytest.mark.parametrize("r", [2, 3, 4, 7, 9])
def test_hamming_weights_follow_their_formula(r):
    n = 2**r - 1
    # ((1 + z)^n + n(1 - z)(1 - z²)^((n-1)/2)) / (n + 1)
    second = [(-1) ** (w // 2 + w % 2) * math.comb(n // 2, w // 2) for w in range(n + 1)]
    facts = analyze(f"hamming({n},{n - r})")
    assert facts.weights == [(math.comb(n, w) + n * second[w]) // (n + 1) for w in range(n + 1)]
    assert nonzero(facts.dual["weights"]) == {0: 1, 2 ** (r - 1): n}
    assert facts.perfect


def test_golay_weights():
    odd = {0: 1, 7: 253, 8: 506, 11: 1288, 12: 1288, 15: 506, 16: 253, 23: 1}
    assert nonzero(analyze("golay(23,12)").weights) == odd
    extended = analyze("golay(24,12)")
    assert nonzero(extended.weights) == {0: 1, 8: 759, 12: 2576, 16: 759, 24: 1}
    assert extended.dual["weights"] == extended.weights
    assert (extended.corrects, extended.detects, extended.detects_while_correcting) == (3, 7, 4)


@pytest.mark.parametrize("text", ["rs(7,3,m=3)", "rs(5,4,m=3)", "bch(15,7)", "secded(13,8)"])
def test_weights_by_brute_force(text):
    code, facts = Code(text), analyze(text)
    words = code.encode(all_words(code.k, 2**code.symbol_bits))
    counts = np.bincount(np.count_nonzero(words, axis=1), minlength=code.n + 1)
    assert facts.weights == counts.tolist()
    assert facts.generator == code.generator_matrix.tolist()


def test_long_enumerators_are_exact_integers():
    assert sum(analyze("rs(255,223)").weights) == 256**223
    assert sum(analyze("bch(63,39)").weights) == 2**39


@pytest.mark.parametrize(
    ("text", "perfect", "quasi_perfect", "mds"),
    [
        ("golay(23,12)", True, False, False),
        ("golay(24,12)", False, True, False),
        ("secded(8,4)", False, True, False),
        ("bch(31,21)", False, True, False),
        ("bch(15,5)", False, False, False),
        ("repeat(63)", True, False, True),
        ("parity(8)", False, True, True),
        ("rs(255,223)", False, False, True),
    ],
)
def test_kinds_of_code(text, perfect, quasi_perfect, mds):
    facts = analyze(text)
    assert (facts.perfect, facts.quasi_perfect, facts.mds) == (perfect, quasi_perfect, mds)


def test_bounds():
    assert vars(analyze("golay(23,12)").bounds) == {
        "singleton": 12,
        "hamming": 7,
        "gilbert_varshamov": 5,  # 1 + 22 + 231 + 1540 < 2^11
        "reiger": 5,
    }
    assert analyze("golay(24,12)").bounds.hamming == 8
    assert analyze("hamming(7,4)").bounds.gilbert_varshamov == 3


def test_a_distance_is_exact_only_when_proved():
    assert analyze("bch(127,92)").d_min == 11
    facts = analyze("bch(1023,923)")
    assert (facts.d_min, facts.weights, facts.d_lower_bound) == (None, None, 21)
    assert facts.d_upper_bound >= 21
    assert "2^923" in facts.omitted["weights"]


def test_a_crc_is_a_code():
    facts = analyze("crc(crc-16/xmodem,64)", "bsc(0.5)")
    assert (facts.n, facts.k, facts.d_min, facts.burst_detected) == (528, 512, 4, 16)
    assert facts.p_undetected == pytest.approx(2**-16)
    # x^16+x^12+x^5+1 has the period 32,767.
    assert analyze("crc(crc-16/xmodem,4094)").d_min == 2
    assert analyze("crc(crc-16/xmodem,4093)").d_min == 4


def test_cyclic_codes_of_a_length():
    seven = analyze(cyclic=7)
    assert seven.factors == ["x+1", "x^3+x+1", "x^3+x^2+1"]
    assert [(c.k, c.d_min) for c in seven.codes] == [(6, 2), (4, 3), (4, 3), (3, 4), (3, 4), (1, 7)]
    assert (12, "0xc75", 7) in [(c.k, c.g, c.d_min) for c in analyze(cyclic=23).codes]
    assert analyze(cyclic=8).count == len(analyze(cyclic=8).codes) == 7
    with pytest.raises(PipelineError, match="from 2 to 255"):
        analyze(cyclic=10**9)


def test_capacities():
    assert analyze("hamming(7,4)", "bsc(0.01)").capacity == pytest.approx(0.919, abs=5e-4)
    assert analyze("hamming(7,4)", "bsc(0.1)").gap == pytest.approx(0.531 - 4 / 7, abs=5e-4)
    assert analyze("rs(255,223)", "erasure(0.1)").capacity == pytest.approx(0.9)
    half = analyze("golay(24,12)", "awgn(0.187)")
    assert (half.capacity, half.gap_db) == pytest.approx((0.5, 0), abs=1e-3)
    assert analyze("golay(24,12)", "awgn(1.772)").hard_capacity == pytest.approx(0.5, abs=1e-3)
    assert analyze("default", "gilbert(1e-4,1e-2)").kinds["capacity"] == "upper bound"


@pytest.mark.parametrize("p", [Fraction(1, 10), Fraction(1, 10**10)])
@pytest.mark.parametrize(
    "text",
    [
        "secded(8,4)",
        "secded(8,4,decoder=complete)",
        "bch(15,7)",
        "cyclic(15,5,g=0x537,decoder=complete)",
        "hamming(7,4,decoder=detect)",
        "cyclic(15,9,g=0x79,decoder=burst)",
        "repeat(6)",
    ],
)
def test_probabilities_match_every_error_pattern(text, p):
    code, facts = Code(text), analyze(text, f"bsc({float(p)})")
    errors = all_words(code.n)
    messages, corrected = code.decode(errors)

    def chance(chosen):
        counts = np.bincount(errors[chosen].sum(axis=1).astype(int)).tolist()
        return float(sum(c * p**w * (1 - p) ** (code.n - w) for w, c in enumerate(counts)))

    wrong, failed = messages.any(axis=1), corrected < 0
    silent = ~code.syndrome(errors).any(axis=1) & errors.any(axis=1)
    assert facts.p_undetected == pytest.approx(chance(silent), rel=1e-9, abs=0)
    assert facts.p_uncorrected == pytest.approx(chance(wrong | failed), rel=1e-9, abs=0)
    if facts.kinds["p_miscorrected"] == "exact":
        assert facts.p_miscorrected == pytest.approx(chance(wrong & ~failed), rel=1e-9, abs=0)
    else:
        assert facts.p_miscorrected >= chance(wrong & ~failed)


def test_tiny_probabilities_of_long_codes():
    n, p = 65535, 1e-15
    facts = analyze(f"hamming({n},{n - 16})", f"bsc({p})")
    assert (facts.d_min, facts.weights, facts.perfect) == (3, None, True)
    assert facts.p_undetected == pytest.approx(n * (n - 1) / 6 * p**3, rel=1e-6, abs=0)
    byte = 1 - (1 - Fraction(1, 10**5)) ** 8
    exact = 1 - sum(math.comb(255, i) * byte**i * (1 - byte) ** (255 - i) for i in range(17))
    found = analyze("rs(255,223)", "bsc(1e-5)").p_uncorrected
    assert found == pytest.approx(float(exact), rel=1e-9, abs=0)


def test_repetition_needs_63_copies():
    rates = [analyze(f"repeat({n})", "bsc(0.1)").p_uncorrected for n in (61, 63)]
    assert rates[0] > 1e-15 > rates[1]


@pytest.mark.slow
def test_theory_matches_the_reference_curves():
    curves = shared("vectors/reference-curves.json")["curves"]
    for curve in (curve for curve in curves if curve["id"].startswith(("bch", "rs-"))):
        family, n, k = curve["id"].split("-")
        field = f",m={curve['decoder']['symbol_bits']}" * (family == "rs")
        db, *_, exact = curve["points"][-1]
        found = analyze(f"{family}({n},{k}{field})", f"awgn({db})").p_uncorrected
        assert found == pytest.approx(exact, rel=0.01)


def survives(text, length, start):
    chain = Chain(Pipeline(text).stages, full_depth=True)
    data = np.random.default_rng(0).integers(0, 256, 3000, np.uint8)
    bits = np.unpackbits(chain.encode(data))
    bits[start : start + length] ^= 1
    return (chain.decode(Received(np.packbits(bits)), len(data))[0].data == data).all()


@pytest.mark.parametrize(
    ("text", "burst", "tight"),
    [
        ("rs(15,11)", 9, True),
        ("rs(15,11,m=4,depth=3)", 21, True),
        ("rs(15,11,depth=2) | interleave(3)", 89, True),
        ("golay(24,12) | interleave(16)", 48, True),
        ("cyclic(15,9,g=0x79,decoder=burst) | interleave(8)", 24, True),
        ("rs(204,188) | forney(12,17)", 761, True),
        ("rs(31,15) | hamming(7,4)", 92, False),
    ],
)
def test_longest_burst(text, burst, tight):
    assert analyze(text).burst_bits == burst
    starts = range(18000, 18120)
    assert all(survives(text, burst, start) for start in starts)
    assert not tight or not all(survives(text, burst + 1, start) for start in starts)


def test_distances_multiply_only_if_interleaved():
    assert analyze("hamming(7,4) | interleave(8) | secded(8,4)").d_lower_bound == 3 * 4
    text = "hamming(7,4) | hamming(11,7)"
    outer, inner = (Code(part) for part in text.split("|"))
    actual = inner.encode(outer.encode(all_words(4)[1:])).sum(axis=1).min()
    assert analyze(text).d_lower_bound <= actual < 3 * 3
    assert analyze(text).d_min is None


def test_a_pipelines_costs():
    facts = analyze("default")
    assert (facts.latency_bytes, facts.group_bytes) == (223 * 4096, 223 * 4096 - 56)
    assert facts.overhead == pytest.approx(0.155, abs=5e-4)
    assert 120 * 1024 < facts.hole_bytes < 128 * 1024
    assert analyze("dvb-rs | forney(12,17)").latency_bytes == 188 + 11 * 188


def test_soft_decision_codes():
    assert analyze("conv(171,133)").free_distance == 10
    # This polar code is the Reed-Muller code of order 1.
    assert nonzero(analyze("polar(32,6)").weights) == {0: 1, 16: 62, 32: 1}
    facts = analyze("ldpc(wifi,1944,972)", "awgn(2)")
    assert (facts.d_min, facts.p_uncorrected, facts.corrects) == (None, None, 0)
    assert facts.d_lower_bound < facts.d_upper_bound
    assert "simulate" in facts.omitted["p_uncorrected"]
