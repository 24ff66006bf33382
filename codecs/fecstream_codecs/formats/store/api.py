"""All of this format that the client and the server may use."""

from fecstream_codecs.formats.store import placing, promises
from fecstream_codecs.formats.store.entries import DIGEST, FACTS, UNSETTLED, Entries
from fecstream_codecs.formats.store.history import CHANGE, NO_BASE, PATCH, ROT, Step
from fecstream_codecs.formats.store.manifest import GUEST, PLACE, VOLUME, Manifest
from fecstream_codecs.formats.store.mender import VolumeMender, VolumeParity
from fecstream_codecs.formats.store.patches import apply_patch, make_patch, needs_base, whole
from fecstream_codecs.formats.store.records import Unpacker, UnreadableError, in_container
from fecstream_codecs.formats.store.volume import Spliced, Volume, digest, parity_size
