"""The metrics port of `receive`."""

import contextlib
from collections.abc import Callable, Iterator

from fecstream.cli.console import say
from fecstream_codecs.base.errors import FecError
from fecstream_codecs.base.report import Report


@contextlib.contextmanager
def watching(
    address: str | None, exposed: bool, quiet: bool, session: object = None
) -> Iterator[Callable[[Report, int], None]]:
    if address is None:
        yield lambda findings, overflows: None
        return
    from fecstream_proto.security import is_loopback, split_address
    from fecstream_server.monitoring.metrics import Metrics
    from fecstream_server.monitoring.port import monitoring

    if not (exposed or is_loopback(split_address(address)[0])):
        raise FecError(
            f"{address!r} is beyond loopback, and the metrics port has no TLS; "
            "give --insecure-monitoring to allow that"
        )
    metrics = Metrics()
    metrics.workers.add(1)
    metrics.set_phase("ready")
    with monitoring(metrics, address, serves=False) as taken:
        if not quiet:
            say(f"metrics and the live page are at http://{taken}/")
        yield metrics.record_link
