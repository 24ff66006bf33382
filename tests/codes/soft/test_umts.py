"""3G's turbo code."""

import hashlib

import numpy as np
import pytest

import fecstream
from fecstream_codecs.codes.soft.turbo_interleavers import umts
from support import shared


def bits(text, count):
    return np.unpackbits(np.frombuffer(bytes.fromhex(text), np.uint8), count=count)


def test_the_interleaver_of_every_size():
    digest = hashlib.sha256()
    for k in range(40, 5115):
        digest.update(umts(k).astype("<u2").tobytes())
    assert digest.hexdigest() == shared("vectors/turbo-umts.json")["all_sizes_sha256"]["sha256"]


def test_codewords():
    for known in shared("vectors/turbo-umts.json")["vectors"]:
        code = fecstream.Code(f"turbo({known['k']},standard=umts)")
        word = code.encode(bits(known["message_hex"], known["k"]))
        assert np.array_equal(word, bits(known["codeword_hex"], known["n"]))


@pytest.mark.parametrize(("k", "ebn0_db", "words"), [(320, 1.1, 6000), (5056, 0.5, 256)])
def test_it_is_within_0_15_db_of_lte(k, ebn0_db, words):
    def errors(pipeline, db):
        return fecstream.simulate(pipeline, f"awgn({db})", words=words, errors=0)[0].word_errors

    assert errors(f"turbo({k},standard=umts)", ebn0_db + 0.15) < errors(f"turbo({k})", ebn0_db)


@pytest.mark.parametrize(
    ("text", "problem"),
    [
        ("turbo(39,standard=umts)", "from 40 to 5114"),
        ("turbo(5115,standard=umts)", "from 40 to 5114"),
        ("turbo(41)", "40 and 48, and standard=umts has this one"),
        ("turbo(40,standard=5g)", "lte, umts"),
    ],
)
def test_impossible_codes(text, problem):
    with pytest.raises(fecstream.PipelineError, match=problem):
        fecstream.Pipeline(text)
