import inspect
import os
from typing import Annotated, Any

from typer import Option

# The server reads the values, and knows the defaults; it is not imported just to show help.
# A flag with no metavariable is a switch.
FLAGS: dict[str, tuple[str | None, str, str | None]] = {
    "config": ("FILE", "A TOML file of these settings, and of named pipelines and clients.", None),
    "listen": (
        "ADDRESS",
        "HOST:PORT or unix:PATH, for gRPC; port 0 picks a free one.",
        "127.0.0.1:50051",
    ),
    "metrics": ("HOST:PORT", "Where to serve metrics and the page, or off.", "127.0.0.1:9464"),
    "health": ("ADDRESS", "Also serve gRPC health here, without TLS.", "off"),
    "workers": ("N", "Processes that share the port. Each has its own limits.", "1"),
    "threads": ("N", "Groups that a worker codes at once; 0 shares out the processors.", "0"),
    "tls_cert": ("FILE", "Serve TLS with this certificate chain.", None),
    "tls_key": ("FILE", "The key of that certificate.", None),
    "tls_client_ca": ("FILE", "Demand client certificates from these authorities.", None),
    "token_file": ("FILE", "Demand one of these bearer tokens: TOKEN or NAME = TOKEN.", None),
    "insecure": (None, "Allow listening beyond loopback without TLS.", None),
    "insecure_monitoring": (None, "Allow that for the metrics and health ports only.", None),
    "show_request_ids": (None, "Let the live page show request ids beyond loopback.", None),
    "max_streams": ("N", "Calls at once.", "512"),
    "max_memory": ("SIZE", "Memory for calls and cached tables together.", "8GiB"),
    "client_share": ("SHARE", "How much of those two one client may take.", "75%"),
    "max_message": ("SIZE", "Data in one request.", "4MiB"),
    "max_group": ("SIZE", "The coded size of a group.", "64MiB"),
    "max_pipeline_length": ("SIZE", "The text of a pipeline.", "64KiB"),
    "max_tables": ("SIZE", "The decoding tables of a pipeline.", "128MiB"),
    "max_work": ("TIME", "The estimated time to decode a group at its worst.", "60s"),
    "idle_timeout": ("TIME", "End a call that neither sends nor reads for this long.", "5m"),
    "drain_timeout": ("TIME", "How long calls get to finish after SIGTERM.", "20s"),
    "max_connection_age": ("TIME", "Have clients reconnect, and so find or leave replicas.", "5s"),
    "log_format": ("FORMAT", "json, text, or auto for text on a terminal.", "auto"),
    "log_level": ("LEVEL", "debug, info, warning or error.", "info"),
    "only_named_pipelines": (None, "Refuse pipelines that the config file does not name.", None),
}


def serve(**flags: str | bool | None) -> None:
    """Run the gRPC service until interrupted.

    A flag such as --max-streams overrides FECSTREAM_MAX_STREAMS in the environment, which
    overrides max_streams in the config file. Tokens, certificates and named pipelines are
    reloaded when their files change.
    """
    from fecstream_server import settings
    from fecstream_server.process.signals import ignore_early_reloads

    ignore_early_reloads()
    chosen = settings.load(flags, os.environ)
    from fecstream_server.process import app

    app.serve(chosen)


def _parameter(name: str) -> inspect.Parameter:
    metavariable, meaning, default = FLAGS[name]
    flag = name.replace("_", "-")
    meaning += f"  [default: {default}]" if default else ""
    annotation: Any = Annotated[bool | None, Option(f"--{flag}/--no-{flag}", help=meaning)]
    if metavariable:
        spellings = f"--{flag}", *(["-T"] if name == "threads" else [])
        annotation = Annotated[str | None, Option(*spellings, metavar=metavariable, help=meaning)]
    kind = inspect.Parameter.KEYWORD_ONLY
    return inspect.Parameter(name, kind, default=None, annotation=annotation)


_PARAMETERS = [_parameter(name) for name in FLAGS]
serve.__signature__ = inspect.Signature(_PARAMETERS)  # type: ignore[attr-defined]
serve.__annotations__ = {parameter.name: parameter.annotation for parameter in _PARAMETERS}
