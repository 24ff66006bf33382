"""The manual's recipe for reedsolo's words."""

import numpy as np
import pytest
import reedsolo

import fecstream
from support import random_bytes


@pytest.fixture(autouse=True)
def bytes_again():
    """reedsolo keeps the kind of its arrays in a global, which the other tests need as it was."""
    yield
    reedsolo.RSCodec(2)


def test_a_short_message_of_wide_symbols():
    data, peer = random_bytes(64), reedsolo.RSCodec(2, c_exp=16, prim=0x1100B)
    symbols = np.frombuffer(data, ">u2").tolist()
    ours = fecstream.encode(data, f"rs({len(symbols) + 2},{len(symbols)},m=16)", raw=True)
    assert len(ours) == 68
    assert np.frombuffer(ours, ">u2").tolist() == list(peer.encode(symbols))


def test_bytes_need_no_shorter_code():
    data = random_bytes(300)
    assert fecstream.encode(data, "rs(255,245)", raw=True) == reedsolo.RSCodec(10).encode(data)
