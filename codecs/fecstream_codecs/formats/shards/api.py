"""All of this format that the client and the server may use."""

from fecstream_codecs.formats.shards.finding import final_digest
from fecstream_codecs.formats.shards.joiner import AmbiguousError, Joiner, Shard, largest_set
from fecstream_codecs.formats.shards.shard import ShardSet, Stripe, check_places, identify
from fecstream_codecs.formats.shards.splitter import DEFAULT_PIPELINE, split_stream
from fecstream_codecs.formats.stripe import MAX_ROWS
