"""Tests that are slow or need outside tools. `make test-production` installs and runs them."""

import os

collect_ignore_glob = [] if os.environ.get("FECSTREAM_TOOLS") else ["test_*.py"]
