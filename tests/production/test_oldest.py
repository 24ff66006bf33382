import os
import re
import sys
from pathlib import Path

from support import ROOT


def test_the_service_works_with_the_oldest_libraries_that_we_declare(run):
    oldest = os.environ | {"PYTHONPATH": str(Path(os.environ["FECSTREAM_TOOLS"], "oldest"))}
    script = "import grpc, google.protobuf as p; print(grpc.__version__, p.__version__)"
    declared = dict(re.findall(r'"(\w+)>=([\d.]+)"', (ROOT / "pyproject.toml").read_text()))
    found = run(sys.executable, "-c", script, env=oldest).split()
    assert found == [f"{declared[name]}.0" for name in ("grpcio", "protobuf")]

    chosen = "test_security or idle_calls or costly_pipeline or raw_stream or sigterm"
    tests = "-m", "pytest", "-q", "-p", "no:cacheprovider", "tests/service", "-k", chosen
    assert " passed" in run(sys.executable, *tests, env=oldest, cwd=ROOT)
