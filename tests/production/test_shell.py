"""The service's page, as typed into a shell, with the real grpcurl."""

import shutil
import subprocess

import fecstream
from manual import USUAL_ADDRESS, activated, recipe, served_by
from support import MIB, need, overwritten, random_bytes

DATA = random_bytes(5 * MIB + 1)


def test_the_first_commands(run, tmp_path):
    serve, calls = recipe("docs/service.md", "fecstream serve").split("\n", 1)
    (tmp_path / "backup.tar").write_bytes(DATA)
    with served_by(serve) as server:
        calls = calls.replace(USUAL_ADDRESS, server.address)
        assert "clean" in run("bash", "-ec", calls, cwd=tmp_path, env=activated())
    assert fecstream.decode((tmp_path / "backup.tar.fec").read_bytes()) == DATA


def test_the_recipes_give_the_bytes_or_nothing(server, run, tmp_path):
    need(shutil.which("grpcurl"), "grpcurl, which `make tools` gets with micromamba,")
    script = recipe("docs/service.md", "grpcurl", {USUAL_ADDRESS: server.address})
    (tmp_path / "backup.tar").write_bytes(DATA)
    blob = fecstream.encode(DATA)
    (tmp_path / "worn.fec").write_bytes(overwritten(blob, MIB, bytes(9000)))
    run("bash", "-ec", script + "through Repair worn.fec healed.fec", cwd=tmp_path)
    found = [(tmp_path / name).read_bytes() for name in ("copy.tar", "copy.fec", "healed.fec")]
    assert found == [DATA, blob, blob]

    (tmp_path / "ruined.fec").write_bytes(overwritten(blob, 3 * MIB, bytes(MIB)))
    function = script[: script.index("through Encode")]
    command = "bash", "-c", function + "through Decode ruined.fec out"
    failed = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=60)
    assert (failed.returncode > 0, "DataLoss" in failed.stderr) == (True, True)
    assert not (tmp_path / "out").exists()
