"""The horizontal axis of a sweep, and the lines that theory draws along it."""

import numpy as np

from fecstream_codecs.analysis.medium import Medium, hits, shannon_limit_db
from fecstream_codecs.analysis.probability import any_of, either
from fecstream_codecs.analysis.simulation import experiment
from fecstream_codecs.base import syntax
from fecstream_codecs.base.errors import PipelineError
from fecstream_codecs.pipeline.parser import ParsedPipeline

Line = tuple[list[float], list[float]]
_NAMES = {
    "awgn(x)": "Eb/N0 (dB)",
    "bsc(x)": "Bit error rate of the channel",
    "erasure(x)": "Share of bytes erased",
}
_SMOOTH = 80


class Axis:
    """Numeric if the channels differ in one number only. Otherwise they stand side by side."""

    def __init__(self, channels: list[str]) -> None:
        self.places: dict[str, float] = {channel: i for i, channel in enumerate(channels)}
        self.name, self.is_numeric, self.is_logarithmic = "Channel", False, False
        self._samples = dict(self.places)
        if not (varying := _varying(channels)):
            return
        token, values = varying
        self._before, self._after = token.source[: token.start], token.source[token.end :]
        form = "".join(f"{self._before}x{self._after}".lower().split())
        self.name, self.is_numeric = _NAMES.get(form, f"x in {form}"), True
        self.places = self._samples = dict(zip(channels, values, strict=True))
        self._in_decibels = "awgn(x)" in form or "db=x" in form
        low, high = min(values), max(values)
        self.is_logarithmic = not self._in_decibels and 0 < 10 * low <= high
        dense = (np.geomspace if self.is_logarithmic else np.linspace)(low, high, _SMOOTH).tolist()
        try:
            self._medium(dense[1])
        except PipelineError:  # A size must be a whole number.
            self._samples = dict(sorted(self.places.items(), key=lambda item: item[1]))
        else:
            self._samples = {self._channel(value): value for value in dense}

    def uncoded(self) -> Line:
        rates = [Medium.parse(channel).uncoded_error_rate for channel in self._samples]
        return list(self._samples.values()), rates

    def uncoded_words(self, bits: int) -> Line:
        """That a word of so many bits is hit, which is rarer where errors come together."""
        rates = []
        for medium in map(Medium.parse, self._samples):
            holed = (min(1.0, (size + (bits - 1) / 8) / gap) for size, gap in medium.holes if gap)
            slipped = (any_of(bits / 8, slips.p) for slips in medium.slips)
            rates.append(either(float(hits(medium, 1, bits, bits)[1]), *holed, *slipped))
        return list(self._samples.values()), rates

    def theory(self, pipeline: str, retransmit: int) -> Line:
        parsed = ParsedPipeline(pipeline)
        rates = [experiment.theory(parsed, channel, retransmit) for channel in self._samples]
        return list(self._samples.values()), [rate or np.nan for rate in rates]

    def shannon_limit(self, rate: float) -> float | None:
        """Where the capacity falls to this rate, if it does so at a probability or in decibels."""
        if not self.is_numeric or rate >= 1:
            return None
        if self.name == _NAMES["awgn(x)"]:
            return shannon_limit_db(rate)
        good, bad = (30.0, -2.0) if self._in_decibels else (1e-18, 0.5)
        if self.name == _NAMES["erasure(x)"]:
            return 1 - rate
        try:
            if not self._carries(good, rate) or self._carries(bad, rate):
                return None
            for _ in range(40):
                middle = (good + bad) / 2
                good, bad = (middle, bad) if self._carries(middle, rate) else (good, middle)
        except PipelineError:
            return None
        return bad

    def _carries(self, value: float, rate: float) -> bool:
        return self._medium(value, rate).capacity(soft=True) > rate

    def _channel(self, value: float) -> str:
        return f"{self._before}{value!r}{self._after}"

    def _medium(self, value: float, rate: float = 1.0) -> Medium:
        return Medium.parse(self._channel(value), rate)


def _varying(channels: list[str]) -> tuple[syntax.Token, list[float]] | None:
    """The one value that differs, in the first channel's text, and what it is in each."""
    parsed = [syntax.parse(channel) for channel in channels]
    shapes = {
        tuple((call.name.text, *(key and key.text for key, _ in call.arguments)) for call in calls)
        for calls in parsed
    }
    if len(shapes) > 1:
        return None
    rows = [[value for call in calls for _, value in call.arguments] for calls in parsed]
    columns = list(zip(*rows, strict=True))
    differing = [column for column in columns if len({token.text for token in column}) > 1]
    if len(differing := differing or columns) != 1:
        return None
    try:
        return differing[0][0], [experiment.number(token.text) for token in differing[0]]
    except ValueError:
        return None
