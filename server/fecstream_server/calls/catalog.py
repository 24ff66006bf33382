"""The pipelines that a server offers, and the limits that every pipeline must keep."""

import contextlib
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


class Admitted(NamedTuple):
    """A pipeline that a call may use."""

    text: str
    label: str
    """Its name in metrics."""
    cost: Cost


class Catalog:
    def __init__(self, settings: Settings) -> None:
        most = Cost(settings.max_group, settings.max_tables, settings.max_work)
        self._limits = Limits(settings.max_pipeline_length, most)
        self._named = dict(self._checked(*entry) for entry in settings.pipelines.items())
        self._restricted = settings.only_named_pipelines
        if self._restricted and not self._named:
            raise FecError("only_named_pipelines needs a [pipelines] table in the config file")
        self._allowed = set(map(_with_framing, self._named.values()))
        self._labels: dict[str, str] = {}
        for name in reversed(self.labels()):
            with contextlib.suppress(FecError):  # `other` is no pipeline.
                self._labels[_with_framing(self.parse(name))] = name

    def labels(self) -> list[str]:
        """All that metrics may call a pipeline. Of two names for one, the earlier is used."""
        return list(dict.fromkeys((*self._named, *registry.PRESETS, OTHER)))

    def listing(self) -> Listing:
        codes, presets = Listing([], []) if self._restricted else registry.listing()
        named = [
            PresetEntry(name, str(pipeline), "Named by this server's operator")
            for name, pipeline in self._named.items()
        ]
        return Listing(codes, [*(p for p in presets if p.name not in self._named), *named])

    def admit(self, descriptor: Descriptor) -> Admitted:
        """A descriptor inside a client's data is held to the same rules as a config."""
        self._limits.check_text(descriptor.pipeline)
        cost = cost_of_container(descriptor)
        if self._restricted:
            self._check_allowed(ParsedPipeline(descriptor.pipeline))
        self._limits.check(cost)
        return self._admitted(descriptor.pipeline, cost)

    def _admitted(self, text: str, cost: Cost) -> Admitted:
        return Admitted(text, self._labels.get(text, OTHER), cost)

    def parse(self, text: str) -> ParsedPipeline:
        self._limits.check_text(text)
        return self._named.get(text.strip().lower()) or ParsedPipeline(text)

    @holding_tables(32)
    def resolve(self, text: str, raw: bool) -> tuple[ParsedPipeline, Admitted]:
        pipeline = self.parse(text)
        if self._restricted:
            self._check_allowed(pipeline)
        return pipeline, self._admitted(_with_framing(pipeline), self._affordable(pipeline, raw))

    def _affordable(self, pipeline: ParsedPipeline, raw: bool) -> Cost:
        if not raw:
            # Otherwise the server would write a container that it refuses to read.
            self._limits.check_text(_with_framing(pipeline))
        self._limits.check(cost := cost_of_pipeline(pipeline, raw))
        return cost

    def _check_allowed(self, pipeline: ParsedPipeline) -> None:
        if _with_framing(pipeline) not in self._allowed:
            names = ", ".join(self._named)
            raise Refusal("RESTRICTED", f"this server allows only these pipelines: {names}")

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
