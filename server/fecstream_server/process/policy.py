"""Who may call and with which pipelines, as one value that a reload replaces."""

from typing import NamedTuple

from fecstream_server.calls.access import Access
from fecstream_server.calls.catalog import Catalog
from fecstream_server.calls.keyring import Keyring
from fecstream_server.monitoring.metrics import Metrics
from fecstream_server.settings import Settings


class Revision(NamedTuple):
    """All that a serving process goes by. Workers read no files, so that all have the same."""

    settings: Settings
    keyring: Keyring


class Policy:
    """What calls consult, and their names in the metrics, kept at the latest revision."""

    def __init__(self, revision: Revision, rows: int = 1, row: int = 0, file: int | None = None):
        self.access, self.catalog = Access(*revision), Catalog(revision.settings)
        self.metrics = Metrics(self.access.labels(), self.catalog.labels(), rows, row, file)
        self.metrics.keep_unscraped(revision.settings.metrics)
        self.metrics_file = file
        self._record(revision)

    def adopt(self, revision: Revision) -> None:
        """Raises FecError, and changes nothing, if it is not sound."""
        access, catalog = Access(*revision), Catalog(revision.settings)
        self.metrics.name_sources(access.labels(), catalog.labels())
        self.access.adopt(access)
        self.catalog.adopt(catalog)
        self._record(revision)

    def _record(self, revision: Revision) -> None:
        self.revision = revision
        if certificate := revision.keyring.certificate:
            self.metrics.set_certificate_expiry(certificate.expiry.timestamp())
