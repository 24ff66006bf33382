import os
import platform

import pytest

from support import cli


@pytest.mark.slow
@pytest.mark.skipif(platform.machine() != "x86_64", reason="these settings are for x86")
@pytest.mark.parametrize("setting", [{"NUMBA_CPU_NAME": "nocona"}, {"NUMBA_ENABLE_AVX": "0"}])
def test_the_back_end_follows_what_numba_compiles_for(setting):
    environment = {k: v for k, v in os.environ.items() if k != "FECSTREAM_SIMD"} | setting
    coded = cli("encode", "--raw", "-p", "rs(15,11)", input=b"hello world", env=environment).stdout
    assert coded == b"hello world" + bytes.fromhex("453c174e")
