"""LDPC, convolutional, turbo and polar codes against published words and brute force."""

import hashlib
import itertools

import numpy as np
import pytest

import fecstream
from fecstream import Code
from fecstream_codecs.algebra.matrices import Matrix
from support import damaged, random_bytes, shared, through_noise


def bits(hex_digits, count=None):
    return np.unpackbits(np.frombuffer(bytes.fromhex(hex_digits), np.uint8), count=count)


def encode(data, pipeline):
    return fecstream.encode(data, pipeline, raw=True)


def recover(ratios, pipeline, soft="float32"):
    return fecstream.recover(ratios, pipeline, raw=True, soft=soft)


def test_wifi_codewords():
    for v in shared("vectors/ldpc-wifi.json")["vectors"]:
        word = bits(v["codeword_hex"], v["n"])
        assert (Code(f"ldpc(wifi,{v['n']},{v['k']})").encode(word[: v["k"]]) == word).all()


def test_nr_codewords():
    for v in shared("vectors/ldpc-5g-nr.json")["vectors"]:
        full, k, z = bits(v["codeword_full_hex"], v["n_full"]), v["k"] - v["filler_bits"], v["z"]
        sent = np.r_[full[2 * z : k], full[max(2 * z, v["k"]) :]]
        for n in len(sent), len(sent) // 2 + 3, len(sent) + 9:
            if z < 64 or n == len(sent):
                code = Code(f"ldpc(nr,{n},{k},graph={v['base_graph']},z={z})")
                assert (code.encode(full[:k]) == np.resize(sent, n)).all()


def test_ccsds_codewords():
    known = shared("vectors/ldpc-ccsds.json")
    for v in [*({**tc, **tc["vector"]} for tc in known["tc"]), *known["ar4ja"]]:
        message = bytes(range(v["k"] // 8))
        assert encode(message, f"ldpc(ccsds,{v['n']},{v['k']})") == message + bytes.fromhex(
            v["parity_hex"]
        )
    message = bytes(i % 256 for i in range(892))
    assert encode(message, "ldpc(ccsds,8160,7136)") == message + bytes.fromhex(
        known["c2"]["last_1024_bits_hex"]
    )


def test_turbo_codewords():
    for v in shared("vectors/turbo-lte.json")["vectors"]:
        assert (
            encode(bytes.fromhex(v["message_hex"]), f"turbo({v['k']})").hex() == v["codeword_hex"]
        )


def test_convolutional_codewords():
    known = shared("vectors/known-answers.json")["convolutional_k7"]
    ccsds, wifi = known["ccsds"]["computed_vector"], known["ieee_802_11a"]
    assert encode(bytes.fromhex("1acffc1d"), "conv(171,133,invert=01)").hex() == ccsds["output_hex"]
    assert (
        encode(bytes.fromhex("1acffc1d"), "conv(171,133)").hex()
        == ccsds["output_hex_without_inversion"]
    )
    for name, puncture in ("rate_1_2_vector", "11"), ("rate_3_4_vector", "111001"):
        coded = encode(bytes.fromhex(wifi[name]["input_hex"]), f"conv(133,171,puncture={puncture})")
        assert coded.hex().startswith(wifi[name]["output_hex"])
    assert fecstream.Pipeline("conv(171,133)").stages[0].free_distance == known["free_distance"]


def test_ccsds_inverts_its_second_output():
    assert encode(bytes(4), "conv(171,133,invert=01)").hex().startswith("55" * 9)


def test_polar_words_are_the_kronecker_transform():
    order = [i for i in shared("standards/polar-5g-nr.json")["reliability_sequence"] if i < 64]
    transform = np.arange(64)[:, None] & np.arange(64) == np.arange(64)
    assert (Code("polar(64,20)").generator_matrix == transform[sorted(order[-20:])]).all()


@pytest.mark.parametrize(
    "pipeline",
    ["conv(7,5)", "conv(171,133,invert=01)", "conv(557,663,711)", "conv(23,35,puncture=111001)"],
)
def test_viterbi_finds_the_likeliest_stream(pipeline):
    book = np.array([bits(encode(bytes([value]), pipeline).hex()) for value in range(256)])
    random = np.random.default_rng(0)
    for value in range(0, 256, 9):
        received = book[value] ^ (random.random(book.shape[1]) < 0.15) * book.any(axis=0)
        distances = (book ^ received).sum(axis=1)
        data = fecstream.recover(np.packbits(received), pipeline, raw=True).data
        assert distances[data[0]] == distances.min()


def test_a_full_list_finds_the_likeliest_polar_word():
    book = Code("polar(32,4)").encode(list(itertools.product((0, 1), repeat=4)))
    ratios = np.random.default_rng(0).standard_normal((200, 32), np.float32)
    decoded = bits(recover(ratios, "polar(32,4,list=16)").data.hex()).reshape(200, 4)
    assert (decoded @ [8, 4, 2, 1] == (ratios @ book.T).argmin(axis=1)).all()


@pytest.mark.parametrize("seed", range(10))
def test_any_matrix_gives_the_code_that_elimination_does(seed):
    random = np.random.default_rng(seed)
    checks = random.random((random.integers(3, 30), 40)) < random.uniform(0.05, 0.3)
    checks[-1], checks[:, -2] = checks[0] ^ checks[1], checks[:, -1]
    code = Code(f"ldpc(h={Matrix.of(checks)})")
    rank, basis, information = 0, [], []
    for column in reversed(range(40)):
        vector = int(checks[:, column] @ (1 << np.arange(len(checks))))
        for earlier in basis:
            vector = min(vector, vector ^ earlier)
        rank += bool(vector)
        (basis if vector else information).append(vector or column)
    assert code.k == 40 - rank
    assert (code.generator_matrix[:, information[::-1]] == np.eye(code.k)).all()
    assert not (code.generator_matrix @ checks.T % 2).any()


@pytest.mark.parametrize(
    ("name", "digest"),
    [
        ("regular,1008,504", "db7e769165954b06"),
        ("irregular,1008,504,seed=7", "05c7c403da399d43"),
        ("regular,600,400,weight=4", "cee2d43fad40fc11"),
    ],
)
def test_seeded_matrices_never_change_and_have_no_4_cycles(name, digest):
    checks = Code(f"ldpc({name})").parity_check_matrix
    assert np.triu(checks.astype(np.float32) @ checks.T, 1).max() == 1
    if name.startswith("regular"):
        assert len(set(checks.sum(axis=0))) == len(set(checks.sum(axis=1))) == 1
    assert hashlib.sha256(checks.tobytes()).hexdigest()[:16] == digest


DECODERS = [
    "ldpc(wifi,648,324)",
    "ldpc(wifi,648,324,decoder=sum-product)",
    "ldpc(wifi,648,324,schedule=flooding)",
    "ldpc(nr,648,324)",
    "conv(171,133)",
    "turbo(216)",
    "polar(512,216)",
    "polar(512,216,crc=11,list=4)",
]


@pytest.mark.parametrize(
    ("pipeline", "size"),
    [
        *itertools.product(DECODERS, [3, 40, 1e30, np.inf]),
        # Only sum-product takes a ratio at its word, and this one says "no idea".
        *((pipeline, 1e-30) for pipeline in DECODERS if "sum-product" not in pipeline),
    ],
)
def test_ratios_of_any_size_decode_and_positive_means_zero(pipeline, size):
    data = random_bytes(81)
    signs = 1 - 2.0 * bits(encode(data, pipeline).hex())
    signs[5::97] *= -1
    decoded, report = recover(signs * size, pipeline)
    assert (decoded[:81], report.status) == (data, "repaired")


@pytest.mark.parametrize("pipeline", DECODERS)
def test_int8_values_erasures_and_nonsense(pipeline):
    data = random_bytes(81)
    coded = encode(data, pipeline)
    ratios = np.where(bits(coded.hex()), -128, 127).astype(np.int8)
    ratios[::7] = 0
    assert recover(ratios, pipeline, "int8").data[:81] == data
    assert recover(np.zeros_like(ratios), pipeline, "int8").report.status == "lost"
    with pytest.raises(fecstream.FormatError, match="value 3 is NaN"):
        recover(np.array([1, 1, 1, np.nan] * 99), pipeline)


@pytest.mark.parametrize("pipeline", [d for d in DECODERS if d != "polar(512,216)"])
def test_a_word_that_does_not_converge_is_uncorrectable(pipeline):
    received = damaged(encode(random_bytes(2700), pipeline), "bsc(0.4)")
    report = fecstream.recover(received, pipeline, raw=True).report
    assert report.uncorrectable_blocks >= 0.9 * report.blocks


def test_a_word_decodes_the_same_beside_any_neighbours():
    pipeline = "ldpc(wifi,648,432)"
    ratios = through_noise(encode(random_bytes(54 * 70), pipeline), 1.9, 2 / 3).reshape(70, 648)
    assert recover(ratios, pipeline).data == b"".join(
        recover(word, pipeline).data for word in ratios
    )
