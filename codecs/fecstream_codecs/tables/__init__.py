"""Tables from published standards. Each file names its source."""

from importlib import resources


def rows(name: str) -> list[list[str]]:
    """The space-separated fields of each line that is not a comment."""
    lines = resources.files(__name__).joinpath(name).read_text("ascii").splitlines()
    return [line.split() for line in lines if not line.startswith("#")]
