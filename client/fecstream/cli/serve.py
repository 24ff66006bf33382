from typing import Annotated

from typer import Option

from fecstream.cli import options


def serve(
    listen: Annotated[
        str, Option(metavar="HOST:PORT", help="Where to serve gRPC; port 0 picks a free one.")
    ] = "127.0.0.1:50051",
    metrics: Annotated[
        str, Option(metavar="HOST:PORT", help="Where to serve Prometheus metrics, or 'off'.")
    ] = "127.0.0.1:9464",
    threads: options.Threads = 0,
) -> None:
    """Run the gRPC service until interrupted."""
    from fecstream_server import app

    app.serve(app.Settings(listen, None if metrics == "off" else metrics, threads))
