"""What a caller can choose about decoding, as one value to pass along."""

from typing import NamedTuple


class DecodeOptions(NamedTuple):
    """`fecstream.Decoder` says what each means."""

    raw: bool = False
    salvage: bool = False
    soft: str | None = None
    padded: bool = False
    threads: int = 1


DEFAULT_OPTIONS = DecodeOptions()
