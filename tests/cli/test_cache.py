"""The kernel cache. A CRC needs one small kernel, so these compile little."""

import json
import os
import subprocess

import pytest

from support import FECSTREAM, cli

COMMAND = "encode", "--raw", "-p", "crc(xmodem,9)"
CODED = b"123456789\x31\xc3"


def run(**settings):
    result = cli(*COMMAND, input=CODED[:9], env=os.environ | settings)
    assert result.stdout == CODED
    return result.messages


@pytest.mark.slow
def test_the_first_run_says_so_and_compiles_only_what_it_needs(tmp_path):
    assert "compiling" in run(FECSTREAM_CACHE_DIR=str(tmp_path))
    assert run(FECSTREAM_CACHE_DIR=str(tmp_path)) == ""
    (entry,) = tmp_path.glob("*/*")
    entry.write_bytes(entry.read_bytes()[:-100])
    assert "compiling" in run(FECSTREAM_CACHE_DIR=str(tmp_path))


@pytest.mark.slow
def test_unoptimised_kernels_are_kept_apart(tmp_path):
    assert "compiling" in run(FECSTREAM_CACHE_DIR=str(tmp_path), NUMBA_OPT="0")
    assert "compiling" in run(FECSTREAM_CACHE_DIR=str(tmp_path))
    assert len(list(tmp_path.iterdir())) == 2


def test_kernels_cannot_run_uncompiled():
    result = cli(*COMMAND, env=os.environ | {"NUMBA_DISABLE_JIT": "1"}, expect=2)
    assert "NUMBA_DISABLE_JIT is set" in result.messages


@pytest.mark.slow
def test_no_writable_cache():
    assert "compiling" in run(FECSTREAM_CACHE_DIR="/dev/null/cache")


@pytest.mark.slow
def test_several_processes_fill_the_cache_at_once(tmp_path):
    environment, pipe = os.environ | {"FECSTREAM_CACHE_DIR": str(tmp_path)}, subprocess.PIPE
    racers = [
        subprocess.Popen([*FECSTREAM, *COMMAND], stdin=pipe, stdout=pipe, env=environment)
        for _ in range(3)
    ]
    for racer in racers:
        racer.stdin.write(CODED[:9])
        racer.stdin.flush()
    assert [racer.communicate()[0] for racer in racers] == [CODED] * 3
    assert run(FECSTREAM_CACHE_DIR=str(tmp_path)) == ""


@pytest.mark.parametrize("name", ["sse9", "neon" if os.uname().machine == "x86_64" else "avx2"])
def test_an_impossible_back_end_is_refused(name):
    result = cli(*COMMAND, env=os.environ | {"FECSTREAM_SIMD": name}, expect=2)
    assert name in result.messages
    assert "portable" in result.messages


@pytest.mark.slow
def test_a_quiet_first_run_says_nothing(tmp_path):
    environment = os.environ | {"FECSTREAM_CACHE_DIR": str(tmp_path)}
    result = cli(*COMMAND, "--quiet", input=CODED[:9], env=environment)
    assert (result.stdout, result.messages, any(tmp_path.iterdir())) == (CODED, "", True)


@pytest.mark.slow
def test_a_first_run_leaves_standard_error_to_the_json(tmp_path):
    environment = os.environ | {"FECSTREAM_CACHE_DIR": str(tmp_path)}
    result = cli("decode", *COMMAND[1:], "--json", input=CODED, env=environment)
    assert json.loads(result.messages)["status"] == "clean"
