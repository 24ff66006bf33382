from fecstream.cli import ends, options
from fecstream.cli.console import show_json
from fecstream.cli.options import flag
from fecstream_codecs.formats.portions import Portion


def corrupt(
    channel: str = flag(
        "--channel -c CHANNEL",
        "bsc(1e-3), burst(64KiB,every=1MiB), slip(1e-6), erasure(0.1), awgn(2.5) "
        "or gilbert(1e-6,1e-3), joined by |.",
        ...,
    ),
    path: options.Input = ends.STANDARD,
    output: options.Output = None,
    seed: int = flag("--seed", "The same seed gives the same damage.", 0, min=0),
    force: options.Force = False,
    quiet: options.Quiet = False,
    as_json: options.Json = False,
) -> None:
    """Write a damaged copy of IN, to see what a pipeline survives."""
    from fecstream_codecs.analysis.channels import Channel

    output = ends.STANDARD if output is None else output
    model = Channel(channel, seed)
    with ends.reading(path, quiet) as source:
        size = ends.write(output, map(Portion, model.transmit(source.chunks)), source, force)
    if as_json:
        result = {"path": path, "seed": seed, "input_bytes": source.size, "output_bytes": size}
        show_json(result, stdout_taken=output == ends.STANDARD)
