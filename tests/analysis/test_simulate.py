"""Simulation against theory and published curves, and its noise against its distributions."""

import math

import numpy as np
import pytest

from fecstream import PipelineError, simulate
from fecstream_codecs.analysis.medium import Medium
from fecstream_codecs.analysis.simulation import noise
from fecstream_codecs.analysis.simulation.curves import Axis
from fecstream_codecs.kernels.noise import count_errors, count_short_errors
from support import MIB, shared


def received(channel, soft=False, size=MIB, fill=0):
    sent = np.full(size, fill, np.uint8)
    return noise.transmit(sent, Medium.parse(channel), soft, np.random.default_rng(0))


@pytest.mark.parametrize("p", [1e-4, 0.01, 0.1, 0.5, 0.7, 1])
def test_bit_errors_are_binomial(p):
    flips = np.unpackbits(received(f"bsc({p})").data).reshape(-1, 64)
    assert flips.sum() == pytest.approx(p * flips.size, abs=4 * math.sqrt(p * flips.size))
    assert flips.sum(axis=1).var() == pytest.approx(64 * p * (1 - p), rel=0.1)


def test_soft_values_are_gaussian_and_positive_for_zeros():
    snr, size = 10**0.6, MIB // 2
    soft = received("awgn(6)", soft=True, size=size, fill=0x0F)
    ratios = soft.ratios(0).reshape(-1, 8) * np.repeat([1, -1], 4)
    assert (ratios.mean(), ratios.var()) == pytest.approx((4 * snr, 8 * snr), rel=0.003)
    wrong = np.bitwise_count(soft.data ^ 0x0F).sum()
    assert wrong == (ratios < 0).sum() == pytest.approx(8 * size * 0.002388, rel=0.03)


def test_bursts_keep_their_rhythm():
    hit = received("burst(100,every=1000)", size=100_000).data != 0
    assert np.count_nonzero(hit.reshape(-1, 1000).any(axis=0)) == 100
    assert hit.sum() == pytest.approx(10_000, rel=0.01)


@pytest.mark.parametrize("bits", [1, 4, 57, 1784])
def test_counting_errors(bits):
    words, random = 200_000 // bits // 8 * 8, np.random.default_rng(bits)
    wrong, flagged = random.random((2, words, bits)) < 0.3 / max(bits, 200)
    counted = words - 3
    totals = count_errors(np.packbits(wrong), np.packbits(flagged), bits, counted, 8)
    wrong[counted:] = flagged[counted:] = False
    failed, noticed = (wrong | flagged).any(axis=1), flagged.any(axis=1)
    squares = [(part.reshape(words // 8, -1).sum(axis=1) ** 2).sum() for part in (failed, wrong)]
    assert totals == (failed.sum(), (failed & ~noticed).sum(), wrong.sum(), *squares)


@pytest.mark.parametrize("bits", [1, 4, 11, 28])
def test_counting_short_words_at_once(bits):
    wrong, flagged = np.packbits(np.random.default_rng(bits).random((2, 8000)) < [[0.2], [0.02]], 1)
    arguments = wrong, flagged, bits, 7990 // bits
    assert count_short_errors(*arguments) == count_errors(*arguments, 1)


@pytest.mark.parametrize(
    ("pipeline", "channel"),
    [
        ("hamming(7,4)", "bsc(0.02)"),
        ("golay(24,12,decoder=complete) | interleave(16)", "awgn(3)"),
        ("rs(255,223,depth=64)", "erasure(0.06) | bsc(0.002)"),
        ("rs(31,23,m=5,depth=3)", "bsc(0.015)"),
        ("bch(127,92)", "gilbert(1e-3,0.1,bad=0.3,good=0.01)"),
        ("rs(63,55,depth=32)", "gilbert(1e-4,2e-3)"),
    ],
)
@pytest.mark.slow
def test_intervals_cover_theory(pipeline, channel):
    runs = [simulate(pipeline, channel, words=4000, errors=0, seed=s)[0] for s in range(60)]
    theory = runs[0].theory
    assert sum(run.fer_interval.low <= theory <= run.fer_interval.high for run in runs) >= 50
    mean = np.mean([run.ber for run in runs])
    assert sum(run.ber_interval.low <= mean <= run.ber_interval.high for run in runs) >= 50
    # Nor are they needlessly wide.
    width = np.median([run.fer_interval.high - run.fer_interval.low for run in runs])
    assert width < 10 * np.std([run.fer for run in runs])


def test_published_curves():
    curves = shared("vectors/reference-curves.json")["curves"]
    for curve in (curve for curve in curves if curve["id"].startswith(("bch", "rs-"))):
        family, n, k = curve["id"].split("-")
        field = f",m={curve['decoder']['symbol_bits']}" * (family == "rs")
        for level in 0.3, 0.02:
            db, _, errors, fer, ber, _ = min(curve["points"], key=lambda p: abs(p[3] - level))
            (point,) = simulate(f"{family}({n},{k}{field})", f"awgn({db})", errors=1000)
            spread = 4 * math.sqrt(1 / errors + 1 / point.word_errors)
            assert (point.fer, point.ber) == pytest.approx((fer, ber), rel=spread), curve["id"]


def test_miscorrections_are_counted_apart():
    perfect, extended = simulate(["golay(23,12)", "golay(24,12)"], "bsc(0.05)", words=50_000)
    assert (perfect.failures, perfect.miscorrections) == (0, perfect.word_errors)
    # Every error of odd weight past 3 is miscorrected.
    odd = sum(math.comb(24, w) * 0.05**w * 0.95 ** (24 - w) for w in range(5, 25, 2))
    assert odd * 0.8 < extended.miscorrections / 50_000 < odd * 1.3
    assert extended.failures > 3 * extended.miscorrections


def test_results_depend_on_the_seed_and_not_on_threads():
    runs = [
        simulate("rs(255,223)", "awgn(6)", errors=100, seed=seed, threads=threads)
        for seed, threads in ((1, 1), (1, 3), (2, 1))
    ]
    assert runs[0] == runs[1]
    assert runs[0][0].bit_errors != runs[2][0].bit_errors


def test_stopping_and_progress():
    shares = []
    quiet, noisy = simulate(
        "rs(255,223)",
        ["bsc(0)", "bsc(0.01)"],
        words=12_345,
        progress=lambda *state: shares.append(state[2]),
    )
    assert (quiet.words, quiet.fer, quiet.fer_interval.low) == (12_345, 0, 0)
    assert 3 / 12_345 < quiet.fer_interval.high < 4 / 12_345
    assert 200 <= noisy.word_errors <= noisy.words < 12_345
    assert shares[0] < 1 == shares[-1]


@pytest.mark.parametrize(
    ("pipeline", "channel", "together"),
    [
        ("dvb-s2(3/4,short)", "bsc(0.005)", 1),
        ("crc(crc32c,60) | bch(552,512)", "bsc(0)", 1),
        ("cdrom", "bsc(0)", 1),
        ("dvd", "bsc(0)", 1),
        ("secded(72,64)", "erasure(1e-12)", 1),
        ("golay(24,12) | interleave(4) | repeat(3)", "bsc(0)", 4),
        ("rs(16,12) | golay(24,12)", "bsc(0)", 3),
        ("rs(16,12) | conv(7,5)", "bsc(0)", 16),
    ],
)
def test_with_no_error_the_bound_counts_the_independent_trials(pipeline, channel, together):
    (point,) = simulate(pipeline, channel, words=576)
    assert point.fer_interval == pytest.approx((0, 3.84 / (576 / together + 3.84)), rel=0.01)


def test_slips_go_through_containers():
    rare, dense = simulate("light", ["slip(1e-6)", "slip(1e-4)"], words=8192)
    assert rare.container
    assert (rare.fer, dense.fer, dense.miscorrections) == (0, 1, 0)


def test_interleaving_shows_against_bursts():
    bare, deep = simulate(["rs(255,223)", "default"], "burst(1KiB,every=64KiB)", words=8192)
    assert bare.fer == pytest.approx((1024 + 255 - 2 * 16) / 65536, rel=0.1)
    assert deep.word_errors < bare.word_errors


def test_ranges():
    points = simulate("parity(8)", ["awgn(-0.3:0.3:0.3)", "bsc(1e-3:0.1:x10)"], words=1)
    spelt = "awgn(-0.3) awgn(0) awgn(0.3) bsc(0.001) bsc(0.01) bsc(0.1)"
    assert [point.channel for point in points] == spelt.split()


@pytest.mark.parametrize(
    ("channel", "problem"),
    [
        ("awgn(1:2)", "first:last:step"),
        ("awgn(3:2:1)", "do not lead"),
        ("awgn(1:2:0)", "do not lead"),
        ("awgn(0:9:1e-9)", "1,000 points"),
        ("bsc(0:1:1) | awgn(0:1:1)", "only one"),
        ("bsc(0.5:2:0.5)", "from 0 to 1"),
    ],
)
def test_bad_ranges(channel, problem):
    with pytest.raises(PipelineError, match=problem):
        simulate("parity(8)", channel)


def test_the_plot_has_every_line(tmp_path):
    matplotlib = pytest.importorskip("matplotlib")
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        simulate("golay(24,12)", "awgn(2:12:5)", words=1000, plot=tmp_path / "curves.svg")
    picture = (tmp_path / "curves.svg").read_text()
    for label in "golay(24,12)", "theory", "uncoded", "Shannon limit", "upper bound", "Eb/N0":
        assert label in picture


def test_soft_decoders_get_soft_values():
    """The two channels make the same hard decisions."""
    p = Medium.parse("awgn(3)", rate=0.5).bit_errors
    soft, hard = simulate("conv(171,133)", ["awgn(3)", f"bsc({p})"], words=1000, errors=0)
    assert 2e-4 < soft.ber < 8e-4 < hard.ber / 10


@pytest.mark.parametrize("channel", ["bsc(1e-3)", "gilbert(1e-4,0.02)", "burst(64,every=1000)"])
def test_the_uncoded_line_is_what_no_code_gives(channel):
    (point,) = simulate("frame(64)", channel, words=20_000, errors=0)
    assert Axis([channel]).uncoded_words(1024)[1][0] == pytest.approx(point.fer, rel=0.08)
