import signal

import pytest
from hypothesis import HealthCheck, settings

from support import started_server

# A shell's background jobs ignore SIGINT, and the commands that tests interrupt would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def server():
    with started_server() as running:
        yield running


@pytest.fixture
def client(server):
    from fecstream import Client

    with Client(server.address) as connection:
        yield connection
