"""Shares, times, rates and sizes as people write them. Callers check their own ranges."""

import math
import re
from collections.abc import Mapping

_SECONDS = {"": 1, "ms": 1e-3, "s": 1, "m": 60, "h": 3600, "d": 86400, "w": 7 * 86400}
_BITS = {
    prefix + unit: 1000**power
    for power, prefix in enumerate(("", "k", "m", "g"))
    for unit in ("bit", "bit/s", "bps", *([""] if prefix else []))
}
_BYTES = {"": 1, "b": 1} | {
    prefix + suffix: 1024**power
    for power, prefix in enumerate("kmgt", start=1)
    for suffix in ("", "ib", "b")
}


def share(text: str) -> float:
    """From 5% or 0.05."""
    try:
        number = text.strip().removesuffix("%")
        return float(number) / (1 if number == text.strip() else 100)
    except ValueError:
        raise ValueError("expected a number, such as 1e-9, 0.2 or 20%") from None


def seconds(text: str) -> float:
    """Infinite for `none`."""
    if text.lower() in ("none", "off"):
        return math.inf
    return _with_unit(text, _SECONDS, "a time such as 50ms or 10s, or none")


def bits_a_second(text: str) -> float:
    expected = "bits a second from 1kbit up, such as 64kbit, 100Mbit or 2.5Gbit"
    if (rate := _with_unit(text, _BITS, expected)) < 1000:
        raise ValueError(f"expected {expected}")
    return rate


def spell_rate(rate: float) -> str:
    prefix = "G" if rate >= 1e9 else "M" if rate >= 1e6 else "k"
    return f"{rate / _BITS[prefix.lower()]:g}{prefix}bit"


def integer(text: str) -> int:
    """Decimal, 0x, 0o or 0b; a decimal may end in KiB, MiB, GiB or TiB."""
    if re.fullmatch(r"0x[0-9a-f]+|0o[0-7]+|0b[01]+", text := "".join(text.split()).lower()):
        return int(text, 0)
    match = re.fullmatch(r"([0-9]{1,40}(?:\.[0-9]{1,9})?)([a-z]*)", text)
    if match and match[2] in _BYTES:
        whole, _, decimals = match[1].partition(".")
        value, rest = divmod(int(whole + decimals) * _BYTES[match[2]], 10 ** len(decimals))
        if not rest:
            return int(value)
    raise ValueError("expected a whole number, such as 255, 0x11d or 64KiB")


def _with_unit(text: str, units: Mapping[str, float], expected: str) -> float:
    found = re.fullmatch(
        r"((?:\d++\.?\d*+|\.\d++)(?:e-?\d)?+) *(\S*)", text.strip().lower(), re.ASCII
    )
    if not found or found[2] not in units or math.isinf(number := float(found[1])):
        raise ValueError(f"expected {expected}")
    return number * units[found[2]]
