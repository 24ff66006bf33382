"""Agreement with galois. It compiles for each field, so its plain Python mode is used here."""

import galois
import numpy as np
import pytest

from fecstream import Code

SLOW_BUT_READY = {"compile": "python-calculate"}


def test_bch():
    field = galois.GF(2**7, irreducible_poly=0x89, **SLOW_BUT_READY)
    peer, code = galois.BCH(127, 92, extension_field=field), Code("bch(127,92)")
    assert (code.generator_matrix == peer.G).all()
    random = np.random.default_rng(0)
    received = code.encode(random.integers(0, 2, (8, 92)))
    received ^= random.random(received.shape).argsort(axis=1) < np.arange(8)[:, None]
    messages, counts = peer.decode(galois.GF2(received), return_errors=True)
    ours = code.decode(received)
    assert (ours.messages == messages).all()
    assert (ours.corrected == counts).all()


@pytest.mark.parametrize(("m", "n", "k"), [(4, 15, 9), (10, 40, 30)])
def test_reed_solomon(m, n, k):
    field = galois.GF(2**m, irreducible_poly=galois.matlab_primitive_poly(2, m), **SLOW_BUT_READY)
    roots = field.primitive_element ** np.arange(1, n - k + 1)
    code = Code(f"rs({n},{k},m={m},fcr=1)")
    words = code.encode(np.random.default_rng(0).integers(0, 2**m, (3, k)))
    for word in words:
        assert galois.Poly(field(word)) % galois.Poly.Roots(roots) == 0


def test_the_recipe_for_a_length_that_divides_the_order_of_the_field():
    field = galois.GF(2**8, **SLOW_BUT_READY)
    message = np.random.default_rng(0).integers(0, 256, 75)
    for c in 1, 2:
        word = galois.ReedSolomon(85, 75, c=c, field=field).encode(field(message))
        code = Code(f"rs(85,75,m=8,poly={int(field.irreducible_poly)},fcr={c},step={255 // 85})")
        assert code.encode(message).tolist() == word.tolist()
