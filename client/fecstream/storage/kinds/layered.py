"""A container that also has a sidecar. Either may save it, and neither hides a loss."""

from dataclasses import replace

from fecstream.storage.kinds.containers import heal_container
from fecstream.storage.kinds.protect import write_anew
from fecstream.storage.kinds.sidecars import Protected, heal_file
from fecstream.storage.names import SIDECAR
from fecstream.storage.places import Place
from fecstream.storage.rules import Intent
from fecstream.storage.steps.acting import on_scratch
from fecstream.storage.verdicts.result import Result, failure
from fecstream_codecs.base.errors import FormatError

_CHECK = Intent()


class Layered:
    def __init__(self, pair: Protected, intent: Intent, copy: Place | None, threads: int) -> None:
        self._pair, self._intent, self._copy, self._threads = pair, intent, copy, threads

    def heal(self) -> Result:
        try:
            outer = heal_file(self._pair, self._intent, self._copy, self._threads)
        except FormatError as error:
            return self._without_sidecar(failure(self._pair.file.name, error, "sidecar"))
        if outer.outcome == "lost":
            return self._with_container_as_copy(outer)
        if outer.outcome == "changed":
            return self._after_change(outer)
        if outer.outcome == "repairable" or self._intent.output:
            return self._as_it_would_be(outer)
        return self._as_protected(outer)

    def _inner(self, file: Place, intent: Intent, copy: Place | None = None) -> Result | None:
        """The container's own verdict, or None if it turns out to be no container."""
        intent = replace(intent, force=False, padded=self._intent.padded)
        try:
            result = heal_container(file, intent, copy, self._threads, False, is_vouched_for=True)
        except FormatError:
            return None
        return None if result.outcome == "unprotected" else result

    def _as_protected(self, outer: Result) -> Result:
        """The file is what the sidecar protects, which may have been damaged already."""
        file, sidecar = self._pair.file, self._pair.sidecar
        inner = self._inner(file, self._intent, self._copy)
        if inner is None or inner.outcome == "clean":
            return outer
        if inner.outcome == "repaired" and sidecar == file.plus(SIDECAR):
            # Or the sidecar would take the repair for rot, and undo it.
            write_anew(file, self._threads)
        return inner

    def _as_it_would_be(self, outer: Result) -> Result:
        inner = self._inner(self._pair.file, _CHECK)
        if inner is None or inner.outcome != "lost":
            return outer
        with on_scratch(self._intent) as scratch:
            assert scratch.output is not None
            heal_file(replace(self._pair, named=True), scratch, self._copy, self._threads)
            mended = self._inner(scratch.output, _CHECK)
        return inner if mended and mended.outcome == "lost" else outer

    def _with_container_as_copy(self, outer: Result) -> Result:
        """The sidecar's digests prove that what the container restores is what was protected."""
        with on_scratch(self._intent) as scratch:
            inner = self._inner(self._pair.file, scratch, self._copy)
            if inner is None or inner.outcome != "repaired":
                return outer
            result = heal_file(self._pair, self._intent, scratch.output, self._threads)
        result.facts.pop("bytes_from_copy", None)
        return result

    def _after_change(self, outer: Result) -> Result:
        """Whatever its time says, damage to a container is no edit."""
        inner = self._inner(self._pair.file, self._intent, self._copy)
        if inner is None or inner.outcome == "clean":
            return outer
        if inner.outcome == "lost":
            forced = heal_file(self._pair, Intent(force=True), None, self._threads)
            if forced.outcome != "lost":
                outer.notes.insert(0, "as it is now, the container is damaged beyond repair")
                outer.notable = True
                return outer
        return inner

    def _without_sidecar(self, problem: Result) -> Result:
        inner = self._inner(self._pair.file, self._intent, self._copy)
        if inner is None or inner.outcome == "clean":
            return problem
        inner.notes += problem.notes
        return inner
