import os
import re
import subprocess

from serving import server_here
from support import MIB, ROOT, random_bytes


def test_the_example_makes_the_round_trip(run, tmp_path):
    (tmp_path / "file").write_bytes(random_bytes(9 * MIB))
    (tmp_path / "tokens").write_text("a-token")
    with server_here(token_file=tmp_path / "tokens") as server:
        command = "node", ROOT / "examples/node/round-trip.js", server.address, tmp_path / "file"
        said = run(*command, env=os.environ | {"FECSTREAM_TOKEN": "a-token"})
        corrected = server.scrape()['fecstream_corrected_symbols_total{code="rs"}']
        refused = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert list(map(int, re.findall(r"\d+", said.splitlines()[0]))) == [9 * MIB, corrected]
    assert corrected > 9000
    assert (refused.returncode, "UNAUTHENTICATED" in refused.stderr) == (1, True)
