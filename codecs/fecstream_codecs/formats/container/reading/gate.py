"""The one place where a decoded group is found good. All data that leaves a reader has passed it.

A group is good if it matches its digest, if its header links it to the group before, and if no
other version of it has as good a claim to its frames. Where frames of another version were found,
the group after it has a say too, so a disputed group waits for that one.
"""

from typing import NamedTuple

from fecstream_codecs.base.report import Range
from fecstream_codecs.formats.container.format.payload import NO_DIGEST
from fecstream_codecs.formats.container.reading.group import DecodedGroup

# Of 128 bits. A lost group's digests are read uncorrected, and unrelated ones differ in about 64.
_MOST_WRONG_BITS = 24


class Links(NamedTuple):
    """How far the digests have linked the groups."""

    digest: bytes | None = NO_DIGEST
    """That of the latest group. None if it was lost, and left no sign."""
    foreign_digest: bytes | None = None
    """That of the latest group, if it was another version's."""
    loose_from: int | None = None
    """Where the groups begin that follow a loss. Nothing verified ties them to the first group."""

    def pack(self) -> tuple[bytes, bytes]:
        """With a digest there is no foreign one, and without it no group is loose."""
        offset = b"" if self.loose_from is None else self.loose_from.to_bytes(8)
        return self.digest or b"", self.foreign_digest or offset

    @staticmethod
    def unpack(digest: bytes, other: bytes) -> "Links":
        if digest:
            return Links(digest, None, int.from_bytes(other) if len(other) == 8 else None)
        return Links(None, other or None)


class Ruling(NamedTuple):
    group: DecodedGroup
    """The reading that is good, or else the group without a header."""
    saw_other_version: bool = False
    """Whether another version is mixed in, which might be the true one from this group on."""
    revoked_from: int | None = None
    """The offset of earlier groups that passed, but may be that version's."""


class Gate:
    """For the groups of one container, in order."""

    def __init__(self, links: Links) -> None:
        self.links = links
        self._hint: bytes | None = None  # A lost group's digest that is not sure enough to link by.

    def skip(self) -> None:
        """Some groups have left no trace."""
        self.links, self._hint = Links(None), None

    def follows(self, group: DecodedGroup, offsets: Range) -> bool:
        """Whether this reading is next in the chain. `offsets` are the bounds on its own."""
        header = group.header
        return bool(
            header and self._is_next(header.previous) and offsets[0] <= header.offset <= offsets[1]
        )

    def judge(
        self,
        group: DecodedGroup,
        offsets: Range,
        boundary: int | None = None,
        after: DecodedGroup | None = None,
    ) -> Ruling:
        """A disputed group needs the one `after` it, and the `boundary` at which that starts."""
        hint, self._hint = self._hint, None
        if group.header is None:
            return Ruling(self._pass_over(group, offsets[0]))
        if group.dispute is None and self.follows(group, offsets):
            return Ruling(
                self._accept(group), bool(hint and not _is_near(hint, group.header.previous))
            )
        readings = (group, *group.alternatives)
        if not (fitting := [one for one in readings if self.follows(one, offsets)]):
            return self._refuse(group)
        # A version that branched off earlier has been found out by its own link.
        if fitting[0].dispute is None or len(fitting) == 1 < len(readings):
            return Ruling(self._accept(fitting[0]))
        link = _link_from(after, group)
        if chosen := _settle(fitting, boundary, link):
            return Ruling(self._accept(chosen), saw_other_version=True)
        # If the next group is of a version that this one is not, either may be the stranger.
        is_decided = link is not None and all(one.lead(boundary) for one in fitting)
        self.links = Links(None, link if is_decided else None)
        return Ruling(group.disowned(), saw_other_version=True)

    def _is_next(self, previous: bytes) -> bool:
        digest, foreign_digest, _ = self.links
        if digest is None:
            return foreign_digest is None or not _is_near(previous, foreign_digest)
        return previous == digest or _is_near(previous, digest)

    def _accept(self, group: DecodedGroup) -> DecodedGroup:
        assert group.header is not None
        is_linked = self.links.digest is not None
        self.links = Links(
            group.digest, None, self.links.loose_from if is_linked else group.header.offset
        )
        return group

    def _refuse(self, group: DecodedGroup) -> Ruling:
        """It matches its digest, and yet is not the next of our stream."""
        revoked_from, self.links = self.links.loose_from, Links(None, group.digest)
        return Ruling(group.disowned(), True, revoked_from)

    def _pass_over(self, group: DecodedGroup, offset: int) -> DecodedGroup:
        """The chain goes on through a lost group, if its header can still be read."""
        if (header := group.unverified_header) is None or not header.is_sure:
            self.links, self._hint = Links(None), header.digest if header else None
        elif self._is_next(header.previous):
            self.links = Links(header.digest, None, offset)
        else:
            self.links = Links(None, header.digest)
        return group


def _settle(
    readings: list[DecodedGroup], boundary: int | None, link: bytes | None
) -> DecodedGroup | None:
    """The reading with the best claim, unless the next group's `link` contradicts it.

    Between equal claims the link decides.
    """
    if link is None:
        best = [one for one in readings if one.lead(boundary) > 0]
    else:
        best = [one for one in readings if one.digest == link and one.lead(boundary) >= 0]
    return best[0] if len(best) == 1 else None


def _link_from(after: DecodedGroup | None, group: DecodedGroup) -> bytes | None:
    """The digest that the next group gives for this one, if its own frames leave no doubt."""
    if after is None or after.header is None or after.label.number != group.label.number + 1:
        return None
    best = _settle([after, *after.alternatives], None, None)
    return best.header.previous if best and best.header else None


def _is_near(one: bytes, other: bytes) -> bool:
    return (int.from_bytes(one) ^ int.from_bytes(other)).bit_count() <= _MOST_WRONG_BITS
