"""DVB-S2's codes against GNU Radio's words, the standard's tables and its thresholds."""

import cProfile
import hashlib
import pstats

import numpy as np
import pytest

import fecstream
from support import flipped, random_bytes, shared, through_noise


def test_all_sizes_match_gnu_radio_and_decode():
    vectors = shared("vectors/dvb-s2.json")["vectors"]
    assert len(vectors) == 21
    for v in vectors:
        pipeline = fecstream.Pipeline(f"dvb-s2(rate={v['rate']},frame={v['frame']})")
        message = hashlib.shake_128(v["label"].encode()).digest(pipeline.stages[0].code.k // 8)
        word = fecstream.encode(message, pipeline, raw=True)
        assert hashlib.sha256(word).hexdigest() == v["fecframe_sha256"]
        places = [0, *range(7, len(word), 100), len(word) - 1]
        data, report = fecstream.recover(flipped(word, places, 1), pipeline, raw=True)
        counts = report.codes["ldpc"].corrected_symbols, report.codes["bch"].corrected_symbols
        assert (data, counts) == (message, (len(places), 0))


def test_a_code_is_built_in_a_few_calls_for_each_of_its_bits():
    def calls(pipeline):
        with cProfile.Profile() as profile:
            fecstream.decode(fecstream.encode(b"x", pipeline, raw=True), pipeline, raw=True)
        return pstats.Stats(profile).total_calls

    calls("dvb-s2(2/3) | scramble(ccsds)")  # This loads the kernels.
    assert calls("dvb-s2(3/5) | scramble(ccsds)") < 3 * 64_800


# The Es/N0 of QPSK at which the standard promises almost no errors.
@pytest.mark.parametrize(("rate", "promise"), [("1/3", -1.24), ("1/2", 1.0), ("9/10", 6.42)])
def test_within_a_fifth_of_a_decibel_of_the_standard(rate, promise):
    pipeline = fecstream.Pipeline(f"dvb-s2({rate})")
    data = random_bytes(10 * pipeline.stages[0].block)
    coded = fecstream.encode(data, pipeline, raw=True)
    ratios = through_noise(coded, promise + 0.2, 1 / 2)
    assert fecstream.decode(ratios, pipeline, raw=True, soft="float32") == data
    too_weak = through_noise(coded[:8100], promise - 1, 1 / 2)
    assert fecstream.recover(too_weak, pipeline, raw=True, soft="float32").report.status == "lost"


@pytest.mark.parametrize("decoder", ["min-sum", "sum-product"])
def test_every_bit_of_a_word_is_checked(decoder):
    code = fecstream.Code(f"ldpc(dvb-s2,16200,14400,decoder={decoder})")
    word = code.encode(np.random.default_rng(0).integers(0, 2, code.k))
    places = np.r_[0, 359, 360, 14399:14412, 16190:16200]
    messages, corrected = code.decode(word ^ (np.arange(code.n) == places[:, None]))
    assert (messages == word[: code.k]).all()
    assert (corrected == 1).all()


def test_sizes_that_the_standard_lacks():
    with pytest.raises(fecstream.PipelineError, match="short frames have no rate 9/10"):
        fecstream.Pipeline("dvb-s2(9/10,short)")
    with pytest.raises(fecstream.PipelineError, match=r"nearest are ldpc\(dvb-s2,16200,7200\)"):
        fecstream.Pipeline("ldpc(dvb-s2,16200,8100)")
