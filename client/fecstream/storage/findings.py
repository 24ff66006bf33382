"""What the reads of one open container have found, though seeks decode a group many times."""

from dataclasses import replace

from fecstream_codecs.base.errors import FormatError, UncorrectableError
from fecstream_codecs.base.report import Report
from fecstream_codecs.base.witness import Witness
from fecstream_codecs.formats.container.api import DecodedGroup


class ReadFindings:
    """Enter it for each search of the file."""

    def __init__(self, witness: Witness) -> None:
        self.report, self._witness, self._pipeline = Report(), witness, ""
        self._groups_seen: set[int] = set()
        self._errors_seen: set[str] = set()

    def see(self, position: int, group: DecodedGroup, report: Report) -> None:
        if position not in self._groups_seen:
            self._groups_seen.add(position)
            self._pipeline = group.layout.descriptor.pipeline
            # After a seek, ranges count from the start of the group's container. Errors' do not.
            self._add(replace(report, lost_ranges=[]) if report.lost_ranges else report)

    def _add(self, report: Report) -> None:
        self.report.add(report)
        self._witness.see(report, self._pipeline)

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        is_finding = isinstance(error, FormatError | UncorrectableError)
        if is_finding and str(error) not in self._errors_seen:
            self._errors_seen.add(str(error))
            if isinstance(error, UncorrectableError):
                self._add(error.report)
            elif isinstance(error, FormatError):
                self.report.verified = False
                self._witness.refuse(error)
        self._witness.tell(last=True)
