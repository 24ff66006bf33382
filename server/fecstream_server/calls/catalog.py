"""The pipelines that a server offers, and the limits that every pipeline must keep."""

import contextlib
from dataclasses import dataclass
from typing import NamedTuple

from fecstream_codecs.base.caches import holding_tables
from fecstream_codecs.base.errors import FecError, printable
from fecstream_codecs.formats.container.api import Descriptor
from fecstream_codecs.formats.limits import Cost, Limits, cost_of_container, cost_of_pipeline
from fecstream_codecs.framing.frame import Framing
from fecstream_codecs.pipeline import registry
from fecstream_codecs.pipeline.listing import Listing, PresetEntry
from fecstream_codecs.pipeline.parser import ParsedPipeline
from fecstream_server.refusals import Refusal
from fecstream_server.settings import OTHER, Settings, check_name

_LONGEST_SHOWN = 300  # A pipeline may hold a matrix.


class Admitted(NamedTuple):
    """A pipeline that a call may use."""

    text: str
    label: str
    """Its name in metrics."""
    cost: Cost


@dataclass(frozen=True, eq=False)
class _Offer:
    """What a reload replaces, all at once."""

    named: dict[str, ParsedPipeline]
    allowed: set[str] | None
    """None allows every pipeline."""
    labels: dict[str, str]

    def admitted(self, text: str, cost: Cost) -> Admitted:
        return Admitted(text, self.labels.get(text, OTHER), cost)

    def check_allowed(self, pipeline: ParsedPipeline) -> None:
        if self.allowed is not None and (text := _with_framing(pipeline)) not in self.allowed:
            text = text if len(text) <= _LONGEST_SHOWN else f"{text[:_LONGEST_SHOWN]}..."
            raise Refusal(
                "RESTRICTED",
                f'the pipeline "{text}" is not named here; '
                f"this server allows only these pipelines: {', '.join(self.named)}",
            )


class Catalog:
    def __init__(self, settings: Settings) -> None:
        most = Cost(settings.max_group, settings.max_tables, settings.max_work)
        self._limits = Limits(settings.max_pipeline_length, most)
        named = dict(self._checked(*entry) for entry in settings.pipelines.items())
        if settings.only_named_pipelines and not named:
            raise FecError("only_named_pipelines needs a [pipelines] table in the config file")
        allowed = set(map(_with_framing, named.values())) if settings.only_named_pipelines else None
        self._offer = _Offer(named, allowed, {})
        for name in reversed(self.labels()):
            with contextlib.suppress(FecError):  # `other` is no pipeline.
                self._offer.labels[_with_framing(self.parse(name))] = name

    def adopt(self, newer: "Catalog") -> None:
        """Calls in progress keep the pipelines that they have."""
        self._offer = newer._offer

    def labels(self) -> list[str]:
        """All that metrics may call a pipeline. Of two names for one, the earlier is used."""
        return list(dict.fromkeys((*self._offer.named, *registry.PRESETS, OTHER)))

    def listing(self) -> Listing:
        offer = self._offer
        codes, presets = Listing([], []) if offer.allowed else registry.listing()
        named = [
            PresetEntry(name, str(pipeline), "Named by this server's operator")
            for name, pipeline in offer.named.items()
        ]
        return Listing(codes, [*(p for p in presets if p.name not in offer.named), *named])

    def admit(self, descriptor: Descriptor) -> Admitted:
        """A descriptor inside a client's data is held to the same rules as a config."""
        self._limits.check_text(descriptor.pipeline)
        offer, cost = self._offer, cost_of_container(descriptor)
        if offer.allowed:
            offer.check_allowed(ParsedPipeline(descriptor.pipeline))
        self._limits.check(cost)
        return offer.admitted(descriptor.pipeline, cost)

    def parse(self, text: str) -> ParsedPipeline:
        return self._parse(self._offer, text)

    def _parse(self, offer: _Offer, text: str) -> ParsedPipeline:
        self._limits.check_text(text)
        return offer.named.get(text.strip().lower()) or ParsedPipeline(text)

    def resolve(self, text: str, raw: bool) -> tuple[ParsedPipeline, Admitted]:
        return self._resolve(self._offer, text, raw)

    @holding_tables(32)
    def _resolve(self, offer: _Offer, text: str, raw: bool) -> tuple[ParsedPipeline, Admitted]:
        offer.check_allowed(pipeline := self._parse(offer, text))
        return pipeline, offer.admitted(_with_framing(pipeline), self._affordable(pipeline, raw))

    def _affordable(self, pipeline: ParsedPipeline, raw: bool) -> Cost:
        if not raw:
            # Otherwise the server would write a container that it refuses to read.
            self._limits.check_text(_with_framing(pipeline))
        self._limits.check(cost := cost_of_pipeline(pipeline, raw))
        return cost

    def _checked(self, name: str, text: str) -> tuple[str, ParsedPipeline]:
        try:
            check_name(name)
            if name.lower() in (*registry.STAGES, Framing.name):
                raise FecError("that is the name of a stage")
            self._affordable(pipeline := ParsedPipeline(text), raw=False)
        except FecError as problem:
            raise FecError(f"pipelines.{printable(name)}: {problem}") from None
        return name.lower(), pipeline


def _with_framing(pipeline: ParsedPipeline) -> str:
    return "|".join(map(str, (*pipeline.stages, pipeline.framing or Framing.build())))
