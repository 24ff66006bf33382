"""What the steps hand to each other. None of it can be changed, and none of it is prose."""

import enum
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from fecstream.storage.places.sources import Version
from fecstream.storage.verdicts.result import Kind, Outcome
from fecstream_codecs.base.report import Report
from fecstream_codecs.formats.damage import Damage

Action = enum.Enum("Action", "LEAVE LOOK_CLOSER REWRITE PROTECT PRUNE HOLD")


class Ground(enum.Enum):
    """Why a decision is not simply what the decoder found. `telling` has the words for each."""

    # Objections to taking a difference for damage
    MODIFIED = enum.auto()
    NO_TIME = enum.auto()
    UNSETTLED = enum.auto()
    GROWN = enum.auto()
    APPENDED = enum.auto()
    OTHER_CONTENT = enum.auto()
    OTHER_FILE = enum.auto()
    OTHER_KIND = enum.auto()
    # Why parity stays as it is
    UP_TO_DATE = enum.auto()
    DAMAGED = enum.auto()
    BEYOND_REPAIR = enum.auto()
    OTHER_OVERHEAD = enum.auto()
    # Why there is nothing to mend, or no telling
    ONLY_SIDECAR = enum.auto()
    WIPED_CHUNKS = enum.auto()
    NO_CHUNK = enum.auto()
    NO_INDEX = enum.auto()
    UNREAD = enum.auto()
    PART_OF_SET = enum.auto()
    OUTDATED = enum.auto()
    # Why an earlier version stays in the history
    NOT_KEPT = enum.auto()
    UNSEEN_EDIT = enum.auto()
    # Why an update as a whole is refused, or held
    OTHER_TREE = enum.auto()
    GREAT_LOSS = enum.auto()
    UNMOUNTED = enum.auto()
    LOOKS_LIKE_ROT = enum.auto()
    TOO_MUCH = enum.auto()
    STARVES_REPAIR = enum.auto()
    STILL_HELD = enum.auto()


class Depth(enum.IntEnum):
    """How closely a file has been looked at. Each costs more than the last."""

    LISTED = enum.auto()  # Its size and time
    COMPARED = enum.auto()  # Whether it differs
    SURVEYED = enum.auto()  # Where it differs, and where its parity does
    DECODED = enum.auto()  # What a repair would give


@dataclass(frozen=True, kw_only=True)
class Facts:
    name: str
    kind: Kind
    size: int = 0
    """Of the data that is protected."""
    named: bool = False
    """Whether the user named it, or it was only found in a folder."""
    differs: bool = False
    report: Report | None = None
    damage: Mapping[str, Damage] = field(default_factory=dict)
    surplus: int = 0
    """The bytes that a repair drops."""
    bad_sectors: int = 0
    borrowed: int | None = None
    """The bytes that were read from another copy, if one was given."""
    layout: Mapping[str, Any] = field(default_factory=dict)
    """How it is protected, as its format describes that. Nothing is decided by it."""
    is_margin_known: bool = True
    """It is not, unless all the data that shares the parity was read, and the parity too."""

    @property
    def is_lost(self) -> bool:
        return bool(self.report and self.report.lost)


@dataclass(frozen=True, kw_only=True)
class FileFacts(Facts):
    """A file whose parity lies in a sidecar or a store."""

    depth: Depth
    recorded: Version | None
    """None if it has no parity."""
    found: Version | None
    """None if it is gone."""
    is_file: bool = True
    """A store also lists folders and links."""
    replaced: Ground | None = None
    """What shows, whatever its size and time, that something else has its name."""
    is_appended: bool = False
    """Whether all that was protected is intact at its start."""
    places: int | None = None
    """How many are damaged."""
    intact: int | None = None
    """The protected bytes that are known to be there. Decoding finds more than checksums do."""
    is_blank: bool = False
    parity_is_damaged: bool = False
    has_history: bool = False
    """Whether what a repair replaces is kept."""
    has_other_overhead: bool = False
    moved_from: str | None = None
    moved_to: str | None = None
    """Where its content is now, intact."""
    copy_at: str | None = None
    """A file that differs from it, and was read in its stead."""
    shares_with_edits: bool = False
    """Whether edited files take up the parity that it needs."""
    folder: tuple[str, str | None] | None = None
    """The folder that has gone with it, and that folder's new name if it has one."""
    others_lost_times: bool = False
    """Whether most files around it have new times and their old content, as in a careless copy."""
    belies_history: bool = False
    """Whether it has the size and time of a file that went, but other content."""

    @property
    def is_amiss(self) -> bool:
        return self.differs or self.parity_is_damaged or self.found is None


@dataclass(frozen=True, kw_only=True)
class EarlierFacts(Facts):
    """A version in a store's history."""

    step: int
    modified: int | None
    was_rot: bool
    can_be_rebuilt: bool
    is_back: bool
    """Whether the tree has it already, as after a revert that was cut short."""
    replaces_unseen: bool
    """Whether what is in its way is new or edited since the last update."""


class Restorable(NamedTuple):
    """How many of some files the parity can rebuild."""

    rebuilt: int
    files: int


_NO_FILES = Restorable(0, 0)


@dataclass(frozen=True, kw_only=True)
class TreeFacts(Facts):
    """All that an update would accept. Its `size` and `files` are those that the store has."""

    files: int
    changed: tuple[str, ...] = ()
    """The files that are edited or gone."""
    changed_bytes: int = 0
    gone_files: int = 0
    """Or emptied."""
    own_tree: str | None = None
    """The folder that the store was made for, if that is another and is still there."""
    unlike_files: int = 0
    """In that case, about how many differ from those here, whatever their times say."""
    unmounted: tuple[str, ...] = ()
    suspects: tuple[str, ...] = ()
    """The files whose changes look like rot."""
    usurped: tuple[str, ...] = ()
    """More of those, which an update cannot see: each has another's content, and its own time."""
    starved: tuple[str, ...] = ()
    """The damaged files whose parity the changes take up."""
    lingering: tuple[str, ...] = ()
    """The changes that began a hold, and have been neither accepted nor undone."""
    lingering_bytes: int = 0
    is_lingering_final: bool = False
    """Whether some of those could not be undone once they were accepted."""


@dataclass(frozen=True, kw_only=True)
class HoldFacts:
    """What a held night has found that can be done."""

    gone: Restorable = _NO_FILES
    edited: Restorable = _NO_FILES
    """Or emptied."""
    margin: float | None = None
    added: int = 0
    waiting: int = 0
    """The new files that it has not added."""
    has_folder: bool = True
    is_unread: bool = False
    """Whether an error hid if some of the held files can be rebuilt."""


class Stray(NamedTuple):
    """Bytes in a file that belong to no container or shard."""

    name: str
    size: int
    at_end: bool = True


@dataclass(frozen=True, kw_only=True)
class ContainerFacts(Facts):
    file_size: int = 0
    strays: tuple[Stray, ...] = ()
    """Those that a repair would drop."""
    keeps_strays: bool = False
    """Whether the report takes them for padding."""
    outside: int = 0
    """In a file that nothing calls a container, the bytes that lie outside any."""
    may_be_scraps: bool = False
    """Whether nothing calls it a container, nor does one begin or end it."""
    wiped_chunks: int = 0
    lacks_index: bool = False
    """Whether it is a shard of a Zarr array, with no sound index."""
    is_no_container: bool = False
    """Whether it is a chunk of a Zarr array with our codec, in which nothing is recognised."""
    borrowed_groups: int = 0
    end_is_borrowed: bool = False
    copy_disagrees: bool = False


@dataclass(frozen=True, kw_only=True)
class SetFacts(Facts):
    k: int
    m: int
    date: int | None = None
    """Only if another set has its name."""
    is_outdated: bool = False
    has_all_places: bool = False
    """Whether the run has seen as many as `split` dealt it over."""
    shards: tuple[str, ...] = ()
    damaged: tuple[str, ...] = ()
    missing: tuple[int, ...] = ()
    foreign: tuple[str, ...] = ()
    strays: tuple[Stray, ...] = ()
    failures: tuple[Exception, ...] = ()
    """Of the files that gave no shard."""
    is_unreachable: bool = False
    """Whether one of those says nothing about what the file holds."""
    is_all_listed: bool = True
    folders: int = 0
    """How many the user named."""
    together: int = 0
    """The most of its shards that are or were below any one of those."""
    has_donors: bool = False
    """Whether another set seems to hold the same data, and has yet to be tried."""
    is_helped: bool = False


class Judgement(NamedTuple):
    """What is decided."""

    action: Action
    outcome: Outcome | None = None
    """None leaves it to the decoder's report, and to what is then written."""
    reason: Ground | None = None
    amount: int = 0
    """The bytes that the reason is about."""
    spared: tuple[Stray, ...] = ()
    looks_like_rot: bool = False
    holds: tuple[Ground, ...] = ()


@dataclass(frozen=True, kw_only=True)
class Deed:
    """What was done, or in a dry run would have been."""

    is_written: bool = False
    output: str | None = None
    """The copy, where the intent names only its folder."""
    created: tuple[str, ...] = ()
    homeless: int = 0
    """The missing shards that no folder has room for."""
    unmarked: tuple[str, ...] = ()
    """The places that would have got some of those, if they were known to be mounted."""
    in_the_way: tuple[str, ...] = ()
    """The shards of another set of its name, where some of those belong."""
    failures: tuple[OSError, ...] = ()
    """Of the shards that could not be written."""
    parity_stays: bool = False
    """Whether it is damaged, and lies behind a link."""
    kept: bool | None = None
    """Whether what was replaced can be had back. None if nothing was."""
    step: int | None = None
    """The one that keeps it."""
    displaced: tuple[str, ...] = ()
    """The files of other names that were in its way."""
    ends_revert: bool = False
    may_need_force: bool = False
    """Whether the history may have no room for what a revert would replace."""
    kept_as: str | None = None
    made_room: bool = False
    looks_damaged: bool = False
    """Of a change that was accepted, and cannot be undone."""
