"""The service's page, as typed into a shell, with the real grpcurl."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import fecstream
from support import MIB, ROOT, need, overwritten, random_bytes

DATA = random_bytes(5 * MIB + 1)


def test_the_recipes_give_the_bytes_or_nothing(server, run, tmp_path):
    need(shutil.which("grpcurl"), "grpcurl, which `make tools` gets with micromamba,")
    blocks = re.findall(r"(?ms)^```sh\n(.*?)^```", (ROOT / "docs/service.md").read_text())
    script = re.sub(
        r"(?m)^fecstream serve.*", f"PATH={Path(sys.executable).parent}:$PATH", "".join(blocks)
    )
    script = script.replace("127.0.0.1:50051", server.address)
    (tmp_path / "backup.tar").write_bytes(DATA)
    blob = fecstream.encode(DATA)
    (tmp_path / "worn.fec").write_bytes(overwritten(blob, MIB, bytes(9000)))
    run("bash", "-ec", script + "through Repair worn.fec healed.fec", cwd=tmp_path)
    found = [(tmp_path / name).read_bytes() for name in ("copy.tar", "copy.fec", "healed.fec")]
    assert found == [DATA, blob, blob]

    (tmp_path / "ruined.fec").write_bytes(overwritten(blob, 3 * MIB, bytes(MIB)))
    function = script[script.index("through() (") : script.index("through Encode")]
    command = "bash", "-c", function + "through Decode ruined.fec out"
    failed = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=60)
    assert (failed.returncode > 0, "DataLoss" in failed.stderr) == (True, True)
    assert not (tmp_path / "out").exists()
