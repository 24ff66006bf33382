from typing import Annotated

from typer import Argument

from fecstream.cli import options, verdicts
from fecstream.cli.console import say, show_json, show_table
from fecstream.cli.options import flag
from fecstream.storage.places import place
from fecstream_codecs.base.errors import printable


def history(
    folder: Annotated[str, Argument(metavar="DIR", help="The tree.")],
    paths: Annotated[
        list[str] | None, Argument(metavar="PATH...", help="List only the steps that have these.")
    ] = None,
    store: str = flag("--store STORE", "The folder or URL that holds the tree's parity.", ...),
    threads: options.Threads = 0,
    as_json: options.Json = False,
) -> None:
    """List what updates and repairs have replaced, and whether it can be brought back.

    `repair --revert --to STEP` gives files as they were before a step.
    """
    from fecstream.storage.steps.summing_up import step_rows

    steps = verdicts.run_of([folder], store, threads).history([place(path) for path in paths or ()])
    if as_json:
        for step in steps:
            show_json(step.to_dict())
    elif steps:
        show_table(step_rows(steps))
    else:
        say(f"the history has nothing of {printable(' or '.join(paths or [folder]))}")
