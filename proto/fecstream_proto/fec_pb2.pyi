from google.protobuf.internal import containers as _containers
from google.protobuf.internal import enum_type_wrapper as _enum_type_wrapper
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from typing import ClassVar as _ClassVar, Iterable as _Iterable, Mapping as _Mapping, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class SoftFormat(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    SOFT_FORMAT_UNSPECIFIED: _ClassVar[SoftFormat]
    SOFT_FORMAT_INT8: _ClassVar[SoftFormat]
    SOFT_FORMAT_FLOAT32: _ClassVar[SoftFormat]
    SOFT_FORMAT_UINT8: _ClassVar[SoftFormat]
    SOFT_FORMAT_BITS: _ClassVar[SoftFormat]
    SOFT_FORMAT_INT16: _ClassVar[SoftFormat]

class Status(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    STATUS_UNSPECIFIED: _ClassVar[Status]
    STATUS_CLEAN: _ClassVar[Status]
    STATUS_REPAIRED: _ClassVar[Status]
    STATUS_LOST: _ClassVar[Status]
SOFT_FORMAT_UNSPECIFIED: SoftFormat
SOFT_FORMAT_INT8: SoftFormat
SOFT_FORMAT_FLOAT32: SoftFormat
SOFT_FORMAT_UINT8: SoftFormat
SOFT_FORMAT_BITS: SoftFormat
SOFT_FORMAT_INT16: SoftFormat
STATUS_UNSPECIFIED: Status
STATUS_CLEAN: Status
STATUS_REPAIRED: Status
STATUS_LOST: Status

class EncodeConfig(_message.Message):
    __slots__ = ("pipeline", "raw", "checkpoints", "resume")
    PIPELINE_FIELD_NUMBER: _ClassVar[int]
    RAW_FIELD_NUMBER: _ClassVar[int]
    CHECKPOINTS_FIELD_NUMBER: _ClassVar[int]
    RESUME_FIELD_NUMBER: _ClassVar[int]
    pipeline: str
    raw: bool
    checkpoints: bool
    resume: bytes
    def __init__(self, pipeline: _Optional[str] = ..., raw: bool = ..., checkpoints: bool = ..., resume: _Optional[bytes] = ...) -> None: ...

class DecodeConfig(_message.Message):
    __slots__ = ("pipeline", "raw", "salvage", "checkpoints", "resume", "soft", "padded", "stretch", "geometry")
    PIPELINE_FIELD_NUMBER: _ClassVar[int]
    RAW_FIELD_NUMBER: _ClassVar[int]
    SALVAGE_FIELD_NUMBER: _ClassVar[int]
    CHECKPOINTS_FIELD_NUMBER: _ClassVar[int]
    RESUME_FIELD_NUMBER: _ClassVar[int]
    SOFT_FIELD_NUMBER: _ClassVar[int]
    PADDED_FIELD_NUMBER: _ClassVar[int]
    STRETCH_FIELD_NUMBER: _ClassVar[int]
    GEOMETRY_FIELD_NUMBER: _ClassVar[int]
    pipeline: str
    raw: bool
    salvage: bool
    checkpoints: bool
    resume: bytes
    soft: SoftFormat
    padded: bool
    stretch: Stretch
    geometry: Geometry
    def __init__(self, pipeline: _Optional[str] = ..., raw: bool = ..., salvage: bool = ..., checkpoints: bool = ..., resume: _Optional[bytes] = ..., soft: _Optional[_Union[SoftFormat, str]] = ..., padded: bool = ..., stretch: _Optional[_Union[Stretch, _Mapping]] = ..., geometry: _Optional[_Union[Geometry, _Mapping]] = ...) -> None: ...

class Checkpoint(_message.Message):
    __slots__ = ("input_offset", "token")
    INPUT_OFFSET_FIELD_NUMBER: _ClassVar[int]
    TOKEN_FIELD_NUMBER: _ClassVar[int]
    input_offset: int
    token: bytes
    def __init__(self, input_offset: _Optional[int] = ..., token: _Optional[bytes] = ...) -> None: ...

class Flush(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class Finish(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class EncodeRequest(_message.Message):
    __slots__ = ("config", "data", "flush", "finish")
    CONFIG_FIELD_NUMBER: _ClassVar[int]
    DATA_FIELD_NUMBER: _ClassVar[int]
    FLUSH_FIELD_NUMBER: _ClassVar[int]
    FINISH_FIELD_NUMBER: _ClassVar[int]
    config: EncodeConfig
    data: bytes
    flush: Flush
    finish: Finish
    def __init__(self, config: _Optional[_Union[EncodeConfig, _Mapping]] = ..., data: _Optional[bytes] = ..., flush: _Optional[_Union[Flush, _Mapping]] = ..., finish: _Optional[_Union[Finish, _Mapping]] = ...) -> None: ...

class EncodeResponse(_message.Message):
    __slots__ = ("data", "checkpoint", "total")
    DATA_FIELD_NUMBER: _ClassVar[int]
    CHECKPOINT_FIELD_NUMBER: _ClassVar[int]
    TOTAL_FIELD_NUMBER: _ClassVar[int]
    data: bytes
    checkpoint: Checkpoint
    total: Total
    def __init__(self, data: _Optional[bytes] = ..., checkpoint: _Optional[_Union[Checkpoint, _Mapping]] = ..., total: _Optional[_Union[Total, _Mapping]] = ...) -> None: ...

class DecodeRequest(_message.Message):
    __slots__ = ("config", "data", "flush", "finish")
    CONFIG_FIELD_NUMBER: _ClassVar[int]
    DATA_FIELD_NUMBER: _ClassVar[int]
    FLUSH_FIELD_NUMBER: _ClassVar[int]
    FINISH_FIELD_NUMBER: _ClassVar[int]
    config: DecodeConfig
    data: bytes
    flush: Flush
    finish: Finish
    def __init__(self, config: _Optional[_Union[DecodeConfig, _Mapping]] = ..., data: _Optional[bytes] = ..., flush: _Optional[_Union[Flush, _Mapping]] = ..., finish: _Optional[_Union[Finish, _Mapping]] = ...) -> None: ...

class DecodeResponse(_message.Message):
    __slots__ = ("data", "gap", "report", "checkpoint", "frames", "total", "next")
    DATA_FIELD_NUMBER: _ClassVar[int]
    GAP_FIELD_NUMBER: _ClassVar[int]
    REPORT_FIELD_NUMBER: _ClassVar[int]
    CHECKPOINT_FIELD_NUMBER: _ClassVar[int]
    FRAMES_FIELD_NUMBER: _ClassVar[int]
    TOTAL_FIELD_NUMBER: _ClassVar[int]
    NEXT_FIELD_NUMBER: _ClassVar[int]
    data: bytes
    gap: int
    report: Report
    checkpoint: Checkpoint
    frames: _containers.RepeatedCompositeFieldContainer[Frame]
    total: Total
    next: Stretch
    def __init__(self, data: _Optional[bytes] = ..., gap: _Optional[int] = ..., report: _Optional[_Union[Report, _Mapping]] = ..., checkpoint: _Optional[_Union[Checkpoint, _Mapping]] = ..., frames: _Optional[_Iterable[_Union[Frame, _Mapping]]] = ..., total: _Optional[_Union[Total, _Mapping]] = ..., next: _Optional[_Union[Stretch, _Mapping]] = ...) -> None: ...

class Total(_message.Message):
    __slots__ = ("report", "pipeline", "length", "digest")
    REPORT_FIELD_NUMBER: _ClassVar[int]
    PIPELINE_FIELD_NUMBER: _ClassVar[int]
    LENGTH_FIELD_NUMBER: _ClassVar[int]
    DIGEST_FIELD_NUMBER: _ClassVar[int]
    report: Report
    pipeline: str
    length: int
    digest: bytes
    def __init__(self, report: _Optional[_Union[Report, _Mapping]] = ..., pipeline: _Optional[str] = ..., length: _Optional[int] = ..., digest: _Optional[bytes] = ...) -> None: ...

class VerifyConfig(_message.Message):
    __slots__ = ("checkpoints", "resume", "padded")
    CHECKPOINTS_FIELD_NUMBER: _ClassVar[int]
    RESUME_FIELD_NUMBER: _ClassVar[int]
    PADDED_FIELD_NUMBER: _ClassVar[int]
    checkpoints: bool
    resume: bytes
    padded: bool
    def __init__(self, checkpoints: bool = ..., resume: _Optional[bytes] = ..., padded: bool = ...) -> None: ...

class VerifyRequest(_message.Message):
    __slots__ = ("config", "data", "flush", "finish")
    CONFIG_FIELD_NUMBER: _ClassVar[int]
    DATA_FIELD_NUMBER: _ClassVar[int]
    FLUSH_FIELD_NUMBER: _ClassVar[int]
    FINISH_FIELD_NUMBER: _ClassVar[int]
    config: VerifyConfig
    data: bytes
    flush: Flush
    finish: Finish
    def __init__(self, config: _Optional[_Union[VerifyConfig, _Mapping]] = ..., data: _Optional[bytes] = ..., flush: _Optional[_Union[Flush, _Mapping]] = ..., finish: _Optional[_Union[Finish, _Mapping]] = ...) -> None: ...

class VerifyResponse(_message.Message):
    __slots__ = ("report", "checkpoint", "total")
    REPORT_FIELD_NUMBER: _ClassVar[int]
    CHECKPOINT_FIELD_NUMBER: _ClassVar[int]
    TOTAL_FIELD_NUMBER: _ClassVar[int]
    report: Report
    checkpoint: Checkpoint
    total: Total
    def __init__(self, report: _Optional[_Union[Report, _Mapping]] = ..., checkpoint: _Optional[_Union[Checkpoint, _Mapping]] = ..., total: _Optional[_Union[Total, _Mapping]] = ...) -> None: ...

class RepairConfig(_message.Message):
    __slots__ = ("has_copy", "padded")
    HAS_COPY_FIELD_NUMBER: _ClassVar[int]
    PADDED_FIELD_NUMBER: _ClassVar[int]
    has_copy: bool
    padded: bool
    def __init__(self, has_copy: bool = ..., padded: bool = ...) -> None: ...

class RepairRequest(_message.Message):
    __slots__ = ("config", "data", "finish", "input", "last")
    CONFIG_FIELD_NUMBER: _ClassVar[int]
    DATA_FIELD_NUMBER: _ClassVar[int]
    FINISH_FIELD_NUMBER: _ClassVar[int]
    INPUT_FIELD_NUMBER: _ClassVar[int]
    LAST_FIELD_NUMBER: _ClassVar[int]
    config: RepairConfig
    data: bytes
    finish: Finish
    input: int
    last: bool
    def __init__(self, config: _Optional[_Union[RepairConfig, _Mapping]] = ..., data: _Optional[bytes] = ..., finish: _Optional[_Union[Finish, _Mapping]] = ..., input: _Optional[int] = ..., last: bool = ...) -> None: ...

class RepairResponse(_message.Message):
    __slots__ = ("data", "total", "borrowed_groups")
    DATA_FIELD_NUMBER: _ClassVar[int]
    TOTAL_FIELD_NUMBER: _ClassVar[int]
    BORROWED_GROUPS_FIELD_NUMBER: _ClassVar[int]
    data: bytes
    total: Total
    borrowed_groups: int
    def __init__(self, data: _Optional[bytes] = ..., total: _Optional[_Union[Total, _Mapping]] = ..., borrowed_groups: _Optional[int] = ...) -> None: ...

class LocateRequest(_message.Message):
    __slots__ = ("head", "size", "range")
    HEAD_FIELD_NUMBER: _ClassVar[int]
    SIZE_FIELD_NUMBER: _ClassVar[int]
    RANGE_FIELD_NUMBER: _ClassVar[int]
    head: bytes
    size: int
    range: Range
    def __init__(self, head: _Optional[bytes] = ..., size: _Optional[int] = ..., range: _Optional[_Union[Range, _Mapping]] = ...) -> None: ...

class LocateResponse(_message.Message):
    __slots__ = ("stretch", "geometry")
    STRETCH_FIELD_NUMBER: _ClassVar[int]
    GEOMETRY_FIELD_NUMBER: _ClassVar[int]
    stretch: Stretch
    geometry: Geometry
    def __init__(self, stretch: _Optional[_Union[Stretch, _Mapping]] = ..., geometry: _Optional[_Union[Geometry, _Mapping]] = ...) -> None: ...

class Stretch(_message.Message):
    __slots__ = ("range", "parts", "tries")
    RANGE_FIELD_NUMBER: _ClassVar[int]
    PARTS_FIELD_NUMBER: _ClassVar[int]
    TRIES_FIELD_NUMBER: _ClassVar[int]
    range: Range
    parts: _containers.RepeatedCompositeFieldContainer[Range]
    tries: int
    def __init__(self, range: _Optional[_Union[Range, _Mapping]] = ..., parts: _Optional[_Iterable[_Union[Range, _Mapping]]] = ..., tries: _Optional[int] = ...) -> None: ...

class Geometry(_message.Message):
    __slots__ = ("group_data", "group_size", "header_size", "size", "token")
    GROUP_DATA_FIELD_NUMBER: _ClassVar[int]
    GROUP_SIZE_FIELD_NUMBER: _ClassVar[int]
    HEADER_SIZE_FIELD_NUMBER: _ClassVar[int]
    SIZE_FIELD_NUMBER: _ClassVar[int]
    TOKEN_FIELD_NUMBER: _ClassVar[int]
    group_data: int
    group_size: int
    header_size: int
    size: int
    token: bytes
    def __init__(self, group_data: _Optional[int] = ..., group_size: _Optional[int] = ..., header_size: _Optional[int] = ..., size: _Optional[int] = ..., token: _Optional[bytes] = ...) -> None: ...

class SplitConfig(_message.Message):
    __slots__ = ("k", "m", "pipeline", "places")
    K_FIELD_NUMBER: _ClassVar[int]
    M_FIELD_NUMBER: _ClassVar[int]
    PIPELINE_FIELD_NUMBER: _ClassVar[int]
    PLACES_FIELD_NUMBER: _ClassVar[int]
    k: int
    m: int
    pipeline: str
    places: int
    def __init__(self, k: _Optional[int] = ..., m: _Optional[int] = ..., pipeline: _Optional[str] = ..., places: _Optional[int] = ...) -> None: ...

class SplitRequest(_message.Message):
    __slots__ = ("config", "data", "finish")
    CONFIG_FIELD_NUMBER: _ClassVar[int]
    DATA_FIELD_NUMBER: _ClassVar[int]
    FINISH_FIELD_NUMBER: _ClassVar[int]
    config: SplitConfig
    data: bytes
    finish: Finish
    def __init__(self, config: _Optional[_Union[SplitConfig, _Mapping]] = ..., data: _Optional[bytes] = ..., finish: _Optional[_Union[Finish, _Mapping]] = ...) -> None: ...

class SplitResponse(_message.Message):
    __slots__ = ("data", "total", "shard")
    DATA_FIELD_NUMBER: _ClassVar[int]
    TOTAL_FIELD_NUMBER: _ClassVar[int]
    SHARD_FIELD_NUMBER: _ClassVar[int]
    data: bytes
    total: Total
    shard: int
    def __init__(self, data: _Optional[bytes] = ..., total: _Optional[_Union[Total, _Mapping]] = ..., shard: _Optional[int] = ...) -> None: ...

class JoinConfig(_message.Message):
    __slots__ = ("inputs", "salvage", "rebuild")
    INPUTS_FIELD_NUMBER: _ClassVar[int]
    SALVAGE_FIELD_NUMBER: _ClassVar[int]
    REBUILD_FIELD_NUMBER: _ClassVar[int]
    inputs: int
    salvage: bool
    rebuild: _containers.RepeatedScalarFieldContainer[int]
    def __init__(self, inputs: _Optional[int] = ..., salvage: bool = ..., rebuild: _Optional[_Iterable[int]] = ...) -> None: ...

class JoinRequest(_message.Message):
    __slots__ = ("config", "data", "finish", "input", "last")
    CONFIG_FIELD_NUMBER: _ClassVar[int]
    DATA_FIELD_NUMBER: _ClassVar[int]
    FINISH_FIELD_NUMBER: _ClassVar[int]
    INPUT_FIELD_NUMBER: _ClassVar[int]
    LAST_FIELD_NUMBER: _ClassVar[int]
    config: JoinConfig
    data: bytes
    finish: Finish
    input: int
    last: bool
    def __init__(self, config: _Optional[_Union[JoinConfig, _Mapping]] = ..., data: _Optional[bytes] = ..., finish: _Optional[_Union[Finish, _Mapping]] = ..., input: _Optional[int] = ..., last: bool = ...) -> None: ...

class JoinResponse(_message.Message):
    __slots__ = ("data", "gap", "total", "census", "shard")
    DATA_FIELD_NUMBER: _ClassVar[int]
    GAP_FIELD_NUMBER: _ClassVar[int]
    TOTAL_FIELD_NUMBER: _ClassVar[int]
    CENSUS_FIELD_NUMBER: _ClassVar[int]
    SHARD_FIELD_NUMBER: _ClassVar[int]
    data: bytes
    gap: int
    total: Total
    census: ShardCensus
    shard: int
    def __init__(self, data: _Optional[bytes] = ..., gap: _Optional[int] = ..., total: _Optional[_Union[Total, _Mapping]] = ..., census: _Optional[_Union[ShardCensus, _Mapping]] = ..., shard: _Optional[int] = ...) -> None: ...

class ShardCensus(_message.Message):
    __slots__ = ("k", "m", "shards", "damaged", "missing")
    class ShardsEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: int
        value: int
        def __init__(self, key: _Optional[int] = ..., value: _Optional[int] = ...) -> None: ...
    K_FIELD_NUMBER: _ClassVar[int]
    M_FIELD_NUMBER: _ClassVar[int]
    SHARDS_FIELD_NUMBER: _ClassVar[int]
    DAMAGED_FIELD_NUMBER: _ClassVar[int]
    MISSING_FIELD_NUMBER: _ClassVar[int]
    k: int
    m: int
    shards: _containers.ScalarMap[int, int]
    damaged: _containers.RepeatedScalarFieldContainer[int]
    missing: _containers.RepeatedScalarFieldContainer[int]
    def __init__(self, k: _Optional[int] = ..., m: _Optional[int] = ..., shards: _Optional[_Mapping[int, int]] = ..., damaged: _Optional[_Iterable[int]] = ..., missing: _Optional[_Iterable[int]] = ...) -> None: ...

class Frame(_message.Message):
    __slots__ = ("data", "offset", "status", "corrected_symbols", "checked", "salvaged", "erasures")
    DATA_FIELD_NUMBER: _ClassVar[int]
    OFFSET_FIELD_NUMBER: _ClassVar[int]
    STATUS_FIELD_NUMBER: _ClassVar[int]
    CORRECTED_SYMBOLS_FIELD_NUMBER: _ClassVar[int]
    CHECKED_FIELD_NUMBER: _ClassVar[int]
    SALVAGED_FIELD_NUMBER: _ClassVar[int]
    ERASURES_FIELD_NUMBER: _ClassVar[int]
    data: bytes
    offset: int
    status: Status
    corrected_symbols: int
    checked: bool
    salvaged: bytes
    erasures: bytes
    def __init__(self, data: _Optional[bytes] = ..., offset: _Optional[int] = ..., status: _Optional[_Union[Status, str]] = ..., corrected_symbols: _Optional[int] = ..., checked: bool = ..., salvaged: _Optional[bytes] = ..., erasures: _Optional[bytes] = ...) -> None: ...

class EncodeMessageRequest(_message.Message):
    __slots__ = ("config", "data")
    CONFIG_FIELD_NUMBER: _ClassVar[int]
    DATA_FIELD_NUMBER: _ClassVar[int]
    config: EncodeConfig
    data: bytes
    def __init__(self, config: _Optional[_Union[EncodeConfig, _Mapping]] = ..., data: _Optional[bytes] = ...) -> None: ...

class EncodeMessageResponse(_message.Message):
    __slots__ = ("data", "total")
    DATA_FIELD_NUMBER: _ClassVar[int]
    TOTAL_FIELD_NUMBER: _ClassVar[int]
    data: bytes
    total: Total
    def __init__(self, data: _Optional[bytes] = ..., total: _Optional[_Union[Total, _Mapping]] = ...) -> None: ...

class DecodeMessageRequest(_message.Message):
    __slots__ = ("config", "data")
    CONFIG_FIELD_NUMBER: _ClassVar[int]
    DATA_FIELD_NUMBER: _ClassVar[int]
    config: DecodeConfig
    data: bytes
    def __init__(self, config: _Optional[_Union[DecodeConfig, _Mapping]] = ..., data: _Optional[bytes] = ...) -> None: ...

class DecodeMessageResponse(_message.Message):
    __slots__ = ("data", "report", "total")
    DATA_FIELD_NUMBER: _ClassVar[int]
    REPORT_FIELD_NUMBER: _ClassVar[int]
    TOTAL_FIELD_NUMBER: _ClassVar[int]
    data: bytes
    report: Report
    total: Total
    def __init__(self, data: _Optional[bytes] = ..., report: _Optional[_Union[Report, _Mapping]] = ..., total: _Optional[_Union[Total, _Mapping]] = ...) -> None: ...

class EncodeMessagesRequest(_message.Message):
    __slots__ = ("config", "records")
    CONFIG_FIELD_NUMBER: _ClassVar[int]
    RECORDS_FIELD_NUMBER: _ClassVar[int]
    config: EncodeConfig
    records: _containers.RepeatedScalarFieldContainer[bytes]
    def __init__(self, config: _Optional[_Union[EncodeConfig, _Mapping]] = ..., records: _Optional[_Iterable[bytes]] = ...) -> None: ...

class EncodeMessagesResponse(_message.Message):
    __slots__ = ("blobs",)
    BLOBS_FIELD_NUMBER: _ClassVar[int]
    blobs: _containers.RepeatedScalarFieldContainer[bytes]
    def __init__(self, blobs: _Optional[_Iterable[bytes]] = ...) -> None: ...

class DecodeMessagesRequest(_message.Message):
    __slots__ = ("config", "blobs")
    CONFIG_FIELD_NUMBER: _ClassVar[int]
    BLOBS_FIELD_NUMBER: _ClassVar[int]
    config: DecodeConfig
    blobs: _containers.RepeatedScalarFieldContainer[bytes]
    def __init__(self, config: _Optional[_Union[DecodeConfig, _Mapping]] = ..., blobs: _Optional[_Iterable[bytes]] = ...) -> None: ...

class DecodeMessagesResponse(_message.Message):
    __slots__ = ("results",)
    RESULTS_FIELD_NUMBER: _ClassVar[int]
    results: _containers.RepeatedCompositeFieldContainer[DecodeMessageResponse]
    def __init__(self, results: _Optional[_Iterable[_Union[DecodeMessageResponse, _Mapping]]] = ...) -> None: ...

class EncodePacketsConfig(_message.Message):
    __slots__ = ("loss", "burst", "delay", "mtu", "key", "byte_stream")
    LOSS_FIELD_NUMBER: _ClassVar[int]
    BURST_FIELD_NUMBER: _ClassVar[int]
    DELAY_FIELD_NUMBER: _ClassVar[int]
    MTU_FIELD_NUMBER: _ClassVar[int]
    KEY_FIELD_NUMBER: _ClassVar[int]
    BYTE_STREAM_FIELD_NUMBER: _ClassVar[int]
    loss: float
    burst: int
    delay: float
    mtu: int
    key: bytes
    byte_stream: bool
    def __init__(self, loss: _Optional[float] = ..., burst: _Optional[int] = ..., delay: _Optional[float] = ..., mtu: _Optional[int] = ..., key: _Optional[bytes] = ..., byte_stream: bool = ...) -> None: ...

class DecodePacketsConfig(_message.Message):
    __slots__ = ("key", "unordered", "salvage")
    KEY_FIELD_NUMBER: _ClassVar[int]
    UNORDERED_FIELD_NUMBER: _ClassVar[int]
    SALVAGE_FIELD_NUMBER: _ClassVar[int]
    key: bytes
    unordered: bool
    salvage: bool
    def __init__(self, key: _Optional[bytes] = ..., unordered: bool = ..., salvage: bool = ...) -> None: ...

class Batch(_message.Message):
    __slots__ = ("items",)
    ITEMS_FIELD_NUMBER: _ClassVar[int]
    items: _containers.RepeatedScalarFieldContainer[bytes]
    def __init__(self, items: _Optional[_Iterable[bytes]] = ...) -> None: ...

class EncodePacketsRequest(_message.Message):
    __slots__ = ("config", "messages", "flush", "finish")
    CONFIG_FIELD_NUMBER: _ClassVar[int]
    MESSAGES_FIELD_NUMBER: _ClassVar[int]
    FLUSH_FIELD_NUMBER: _ClassVar[int]
    FINISH_FIELD_NUMBER: _ClassVar[int]
    config: EncodePacketsConfig
    messages: Batch
    flush: Flush
    finish: Finish
    def __init__(self, config: _Optional[_Union[EncodePacketsConfig, _Mapping]] = ..., messages: _Optional[_Union[Batch, _Mapping]] = ..., flush: _Optional[_Union[Flush, _Mapping]] = ..., finish: _Optional[_Union[Finish, _Mapping]] = ...) -> None: ...

class EncodePacketsResponse(_message.Message):
    __slots__ = ("packets",)
    PACKETS_FIELD_NUMBER: _ClassVar[int]
    packets: _containers.RepeatedScalarFieldContainer[bytes]
    def __init__(self, packets: _Optional[_Iterable[bytes]] = ...) -> None: ...

class DecodePacketsRequest(_message.Message):
    __slots__ = ("config", "packets", "finish")
    CONFIG_FIELD_NUMBER: _ClassVar[int]
    PACKETS_FIELD_NUMBER: _ClassVar[int]
    FINISH_FIELD_NUMBER: _ClassVar[int]
    config: DecodePacketsConfig
    packets: Batch
    finish: Finish
    def __init__(self, config: _Optional[_Union[DecodePacketsConfig, _Mapping]] = ..., packets: _Optional[_Union[Batch, _Mapping]] = ..., finish: _Optional[_Union[Finish, _Mapping]] = ...) -> None: ...

class DecodePacketsResponse(_message.Message):
    __slots__ = ("messages", "report")
    MESSAGES_FIELD_NUMBER: _ClassVar[int]
    REPORT_FIELD_NUMBER: _ClassVar[int]
    messages: _containers.RepeatedScalarFieldContainer[bytes]
    report: Report
    def __init__(self, messages: _Optional[_Iterable[bytes]] = ..., report: _Optional[_Union[Report, _Mapping]] = ...) -> None: ...

class Report(_message.Message):
    __slots__ = ("status", "verified", "blocks", "corrected_blocks", "uncorrectable_blocks", "corrected_symbols", "lost_ranges", "margin", "truncated", "skipped_bytes", "frames", "groups", "codes", "reception", "messages", "packets", "unit", "joins", "caveats")
    class FramesEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: int
        def __init__(self, key: _Optional[str] = ..., value: _Optional[int] = ...) -> None: ...
    class GroupsEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: int
        def __init__(self, key: _Optional[str] = ..., value: _Optional[int] = ...) -> None: ...
    class CodesEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: Tally
        def __init__(self, key: _Optional[str] = ..., value: _Optional[_Union[Tally, _Mapping]] = ...) -> None: ...
    class ReceptionEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: int
        def __init__(self, key: _Optional[str] = ..., value: _Optional[int] = ...) -> None: ...
    class MessagesEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: int
        def __init__(self, key: _Optional[str] = ..., value: _Optional[int] = ...) -> None: ...
    class PacketsEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: int
        def __init__(self, key: _Optional[str] = ..., value: _Optional[int] = ...) -> None: ...
    STATUS_FIELD_NUMBER: _ClassVar[int]
    VERIFIED_FIELD_NUMBER: _ClassVar[int]
    BLOCKS_FIELD_NUMBER: _ClassVar[int]
    CORRECTED_BLOCKS_FIELD_NUMBER: _ClassVar[int]
    UNCORRECTABLE_BLOCKS_FIELD_NUMBER: _ClassVar[int]
    CORRECTED_SYMBOLS_FIELD_NUMBER: _ClassVar[int]
    LOST_RANGES_FIELD_NUMBER: _ClassVar[int]
    MARGIN_FIELD_NUMBER: _ClassVar[int]
    TRUNCATED_FIELD_NUMBER: _ClassVar[int]
    SKIPPED_BYTES_FIELD_NUMBER: _ClassVar[int]
    FRAMES_FIELD_NUMBER: _ClassVar[int]
    GROUPS_FIELD_NUMBER: _ClassVar[int]
    CODES_FIELD_NUMBER: _ClassVar[int]
    RECEPTION_FIELD_NUMBER: _ClassVar[int]
    MESSAGES_FIELD_NUMBER: _ClassVar[int]
    PACKETS_FIELD_NUMBER: _ClassVar[int]
    UNIT_FIELD_NUMBER: _ClassVar[int]
    JOINS_FIELD_NUMBER: _ClassVar[int]
    CAVEATS_FIELD_NUMBER: _ClassVar[int]
    status: Status
    verified: bool
    blocks: int
    corrected_blocks: int
    uncorrectable_blocks: int
    corrected_symbols: int
    lost_ranges: _containers.RepeatedCompositeFieldContainer[Range]
    margin: float
    truncated: bool
    skipped_bytes: int
    frames: _containers.ScalarMap[str, int]
    groups: _containers.ScalarMap[str, int]
    codes: _containers.MessageMap[str, Tally]
    reception: _containers.ScalarMap[str, int]
    messages: _containers.ScalarMap[str, int]
    packets: _containers.ScalarMap[str, int]
    unit: str
    joins: int
    caveats: _containers.RepeatedCompositeFieldContainer[Caveat]
    def __init__(self, status: _Optional[_Union[Status, str]] = ..., verified: bool = ..., blocks: _Optional[int] = ..., corrected_blocks: _Optional[int] = ..., uncorrectable_blocks: _Optional[int] = ..., corrected_symbols: _Optional[int] = ..., lost_ranges: _Optional[_Iterable[_Union[Range, _Mapping]]] = ..., margin: _Optional[float] = ..., truncated: bool = ..., skipped_bytes: _Optional[int] = ..., frames: _Optional[_Mapping[str, int]] = ..., groups: _Optional[_Mapping[str, int]] = ..., codes: _Optional[_Mapping[str, Tally]] = ..., reception: _Optional[_Mapping[str, int]] = ..., messages: _Optional[_Mapping[str, int]] = ..., packets: _Optional[_Mapping[str, int]] = ..., unit: _Optional[str] = ..., joins: _Optional[int] = ..., caveats: _Optional[_Iterable[_Union[Caveat, _Mapping]]] = ...) -> None: ...

class Caveat(_message.Message):
    __slots__ = ("kind", "offset")
    KIND_FIELD_NUMBER: _ClassVar[int]
    OFFSET_FIELD_NUMBER: _ClassVar[int]
    kind: str
    offset: int
    def __init__(self, kind: _Optional[str] = ..., offset: _Optional[int] = ...) -> None: ...

class Range(_message.Message):
    __slots__ = ("start", "end")
    START_FIELD_NUMBER: _ClassVar[int]
    END_FIELD_NUMBER: _ClassVar[int]
    start: int
    end: int
    def __init__(self, start: _Optional[int] = ..., end: _Optional[int] = ...) -> None: ...

class Tally(_message.Message):
    __slots__ = ("blocks", "corrected_blocks", "uncorrectable_blocks", "corrected_symbols", "load")
    BLOCKS_FIELD_NUMBER: _ClassVar[int]
    CORRECTED_BLOCKS_FIELD_NUMBER: _ClassVar[int]
    UNCORRECTABLE_BLOCKS_FIELD_NUMBER: _ClassVar[int]
    CORRECTED_SYMBOLS_FIELD_NUMBER: _ClassVar[int]
    LOAD_FIELD_NUMBER: _ClassVar[int]
    blocks: int
    corrected_blocks: int
    uncorrectable_blocks: int
    corrected_symbols: int
    load: float
    def __init__(self, blocks: _Optional[int] = ..., corrected_blocks: _Optional[int] = ..., uncorrectable_blocks: _Optional[int] = ..., corrected_symbols: _Optional[int] = ..., load: _Optional[float] = ...) -> None: ...

class ListCodesRequest(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class ListCodesResponse(_message.Message):
    __slots__ = ("codes", "presets")
    CODES_FIELD_NUMBER: _ClassVar[int]
    PRESETS_FIELD_NUMBER: _ClassVar[int]
    codes: _containers.RepeatedCompositeFieldContainer[Code]
    presets: _containers.RepeatedCompositeFieldContainer[Preset]
    def __init__(self, codes: _Optional[_Iterable[_Union[Code, _Mapping]]] = ..., presets: _Optional[_Iterable[_Union[Preset, _Mapping]]] = ...) -> None: ...

class Code(_message.Message):
    __slots__ = ("name", "usage", "summary", "example")
    NAME_FIELD_NUMBER: _ClassVar[int]
    USAGE_FIELD_NUMBER: _ClassVar[int]
    SUMMARY_FIELD_NUMBER: _ClassVar[int]
    EXAMPLE_FIELD_NUMBER: _ClassVar[int]
    name: str
    usage: str
    summary: str
    example: str
    def __init__(self, name: _Optional[str] = ..., usage: _Optional[str] = ..., summary: _Optional[str] = ..., example: _Optional[str] = ...) -> None: ...

class Preset(_message.Message):
    __slots__ = ("name", "pipeline", "summary")
    NAME_FIELD_NUMBER: _ClassVar[int]
    PIPELINE_FIELD_NUMBER: _ClassVar[int]
    SUMMARY_FIELD_NUMBER: _ClassVar[int]
    name: str
    pipeline: str
    summary: str
    def __init__(self, name: _Optional[str] = ..., pipeline: _Optional[str] = ..., summary: _Optional[str] = ...) -> None: ...
