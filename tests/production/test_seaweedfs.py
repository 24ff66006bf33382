"""The tests of S3 once more, on a server that people keep data on."""

import os
import subprocess
import sys

from seaweed import seaweed
from support import ROOT

TESTS = [f"tests/storage/test_{name}.py" for name in ("places", "buckets")]


def test_places_and_buckets(tmp_path):
    user = {"name": "tests", "credentials": [{"accessKey": "dummy", "secretKey": "dummy"}]}
    with seaweed(tmp_path, user) as port:
        tests = "-m", "pytest", "-q", "-p", "no:cacheprovider", *TESTS, "-k", "s3"
        there = os.environ | {"FECSTREAM_TEST_S3_PORT": str(port)}
        subprocess.run([sys.executable, *tests], env=there, cwd=ROOT, check=True, timeout=900)
