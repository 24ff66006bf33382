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
    __slots__ = ("pipeline", "raw", "salvage", "checkpoints", "resume", "soft", "padded")
    PIPELINE_FIELD_NUMBER: _ClassVar[int]
    RAW_FIELD_NUMBER: _ClassVar[int]
    SALVAGE_FIELD_NUMBER: _ClassVar[int]
    CHECKPOINTS_FIELD_NUMBER: _ClassVar[int]
    RESUME_FIELD_NUMBER: _ClassVar[int]
    SOFT_FIELD_NUMBER: _ClassVar[int]
    PADDED_FIELD_NUMBER: _ClassVar[int]
    pipeline: str
    raw: bool
    salvage: bool
    checkpoints: bool
    resume: bytes
    soft: SoftFormat
    padded: bool
    def __init__(self, pipeline: _Optional[str] = ..., raw: bool = ..., salvage: bool = ..., checkpoints: bool = ..., resume: _Optional[bytes] = ..., soft: _Optional[_Union[SoftFormat, str]] = ..., padded: bool = ...) -> None: ...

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
    __slots__ = ("data", "checkpoint")
    DATA_FIELD_NUMBER: _ClassVar[int]
    CHECKPOINT_FIELD_NUMBER: _ClassVar[int]
    data: bytes
    checkpoint: Checkpoint
    def __init__(self, data: _Optional[bytes] = ..., checkpoint: _Optional[_Union[Checkpoint, _Mapping]] = ...) -> None: ...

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
    __slots__ = ("data", "gap", "report", "checkpoint", "frames")
    DATA_FIELD_NUMBER: _ClassVar[int]
    GAP_FIELD_NUMBER: _ClassVar[int]
    REPORT_FIELD_NUMBER: _ClassVar[int]
    CHECKPOINT_FIELD_NUMBER: _ClassVar[int]
    FRAMES_FIELD_NUMBER: _ClassVar[int]
    data: bytes
    gap: int
    report: Report
    checkpoint: Checkpoint
    frames: _containers.RepeatedCompositeFieldContainer[Frame]
    def __init__(self, data: _Optional[bytes] = ..., gap: _Optional[int] = ..., report: _Optional[_Union[Report, _Mapping]] = ..., checkpoint: _Optional[_Union[Checkpoint, _Mapping]] = ..., frames: _Optional[_Iterable[_Union[Frame, _Mapping]]] = ...) -> None: ...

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
    __slots__ = ("data",)
    DATA_FIELD_NUMBER: _ClassVar[int]
    data: bytes
    def __init__(self, data: _Optional[bytes] = ...) -> None: ...

class DecodeMessageRequest(_message.Message):
    __slots__ = ("config", "data")
    CONFIG_FIELD_NUMBER: _ClassVar[int]
    DATA_FIELD_NUMBER: _ClassVar[int]
    config: DecodeConfig
    data: bytes
    def __init__(self, config: _Optional[_Union[DecodeConfig, _Mapping]] = ..., data: _Optional[bytes] = ...) -> None: ...

class DecodeMessageResponse(_message.Message):
    __slots__ = ("data", "report")
    DATA_FIELD_NUMBER: _ClassVar[int]
    REPORT_FIELD_NUMBER: _ClassVar[int]
    data: bytes
    report: Report
    def __init__(self, data: _Optional[bytes] = ..., report: _Optional[_Union[Report, _Mapping]] = ...) -> None: ...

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
