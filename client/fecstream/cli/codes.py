from fecstream.cli import options
from fecstream.cli.connection import Connection, with_connection
from fecstream.cli.console import show, show_json, show_table


@with_connection
def codes(connection: Connection, as_json: options.Json = False) -> None:
    """List the stages and presets that pipelines can use."""
    with connection.codec() as codec:
        stages, presets = codec.list_codes()
    if as_json:
        show_json(
            {
                "codes": [stage._asdict() for stage in stages],
                "presets": [preset._asdict() for preset in presets],
            }
        )
        return
    if stages:
        show("Stages, joined by | in encoding order. Parameters that end in = are optional.\n")
        show_table(
            row
            for stage in stages
            for row in (
                (stage.name, stage.summary),
                ("", stage.usage),
                ("", f"e.g. {stage.example}"),
            )
        )
    else:
        show("This server allows only the pipelines below.")
    show("\nPresets\n")
    show_table(
        row for preset in presets for row in ((preset.name, preset.summary), ("", preset.pipeline))
    )
