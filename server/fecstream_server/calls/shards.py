"""Split and Join."""

import contextlib
import functools
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

from fecstream_codecs.base.buffers import Buffer
from fecstream_codecs.base.contents import Contents
from fecstream_codecs.base.errors import (
    FecError,
    FormatError,
    NewerFormatError,
    UncorrectableError,
)
from fecstream_codecs.formats.container.api import read_descriptor
from fecstream_codecs.formats.portions import Portion
from fecstream_codecs.formats.shards.api import (
    DEFAULT_PIPELINE,
    MAX_ROWS,
    AmbiguousError,
    Joiner,
    Shard,
    ShardSet,
    check_places,
    identify,
    largest_set,
    split_stream,
)
from fecstream_codecs.formats.stored import InMemory
from fecstream_proto import fec_pb2
from fecstream_server.calls import messages
from fecstream_server.calls.call import Call
from fecstream_server.calls.inputs import Input, Inputs
from fecstream_server.refusals import Refusal

_HEADS = 4096, 1024 * 1024, 16 * 1024 * 1024


def split(call: Call) -> None:
    config = call.config(fec_pb2.SplitRequest)
    shards = call.in_turn(_plan, call, config)
    pipeline = shards.pipeline if shards.places else None
    with contextlib.closing(Inputs(call, fec_pb2.SplitRequest)) as inputs:
        chunks = inputs.each[0].chunks()
        stripes = split_stream(chunks, shards.k, shards.m, 1, pipeline, shards.places)
        try:
            while True:
                _send_parts(call, fec_pb2.SplitResponse, enumerate(call.in_turn(next, stripes)))
        except StopIteration as end:
            call.send(Portion(), fec_pb2.SplitResponse(total=messages.total(end.value)))


def _plan(call: Call, config: fec_pb2.SplitConfig) -> ShardSet:
    text, places = config.pipeline or DEFAULT_PIPELINE, config.places or 1
    pipeline = None if text == "none" else str(call.resolve(text, raw=False, encoding=True))
    try:
        shards = ShardSet.plan(config.k, config.m, pipeline, places)
        check_places(config.k, config.m, places)
    except FecError as error:
        raise Refusal("PIPELINE", str(error)) from None
    call.afford(call.catalog.admit(shards.descriptor), encoding=True, abreast=shards.total)
    return shards


def _send_parts(call: Call, kind: type, parts: Iterable[tuple[int, Buffer]]) -> None:
    for number, part in parts:
        call.send(Portion(part), each=kind(shard=number))


def join(call: Call) -> None:
    config = call.config(fec_pb2.JoinRequest)
    if not 0 < config.inputs <= MAX_ROWS:
        raise Refusal("PROTOCOL", f"a join has from 1 to {MAX_ROWS} inputs, not {config.inputs}")
    if config.salvage and config.rebuild:
        raise Refusal("PROTOCOL", "salvage does not go with rebuild")
    with contextlib.closing(Inputs(call, fec_pb2.JoinRequest, config.inputs)) as inputs:
        shards, members = call.in_turn(_gather, call, inputs.each, config.salvage)
        joiner = Joiner(shards, list(members.values()), 1, strict=True)
        try:
            if config.rebuild:
                for parts in call.in_turns(_rebuilt(joiner, shards, sorted({*config.rebuild}))):
                    _send_parts(call, fec_pb2.JoinResponse, parts)
            else:
                for portion in call.in_turns(joiner.portions()):
                    if config.salvage or not joiner.report.lost:
                        call.send(portion)
        except AmbiguousError as error:
            numbers = {shard: number for number, shard in members.items()}
            one, other = error.members
            raise _several(numbers[one], numbers[other]) from None
        inputs.finish()
    census = _census(shards, members)
    if census.damaged or census.missing:
        joiner.count_harm()
    call.account.record("decode", Portion(report=joiner.report))
    total = messages.total(Contents(shards.pipeline, joiner.size, joiner.digest), joiner.report)
    call.send(Portion(), fec_pb2.JoinResponse(total=total, census=census))
    if joiner.report.lost:
        raise UncorrectableError(joiner.report)


def _gather(
    call: Call, inputs: Sequence[Input], salvage: bool
) -> tuple[ShardSet, dict[int, Shard]]:
    """The set, and its members by their numbers as inputs."""
    sets = defaultdict[ShardSet, dict[int, int]](dict)
    for index, one in enumerate(inputs):
        if identity := _identity(one):
            sets[identity[0]][index] = identity[1]
        else:
            one.skip_rest()
    if not sets:
        refusal = Refusal("SHARDS", "none of the inputs is a shard")
        call.account.note_unrecognised(refusal)  # They may all be wiped.
        raise refusal
    shards, rival = largest_set({key: found.values() for key, found in sets.items()})
    ours = sets.pop(shards)
    if rival:
        raise _several(min(ours), min(sets[rival]))
    if sets and (count := len({*ours.values()})) < shards.k:
        theirs = max(sets.values(), key=lambda found: len({*found.values()}))
        is_plain = count > len({*theirs.values()})
        if not (salvage and is_plain):  # Either may be a mistake, so it is not yet a loss.
            why = f"no file has enough: the first takes {shards.k}, and has {count} here"
            raise _several(min(ours), min(theirs), why + "; salvage keeps the rest" * is_plain)
    for index in (index for others in sets.values() for index in others):
        inputs[index].skip_rest()
    abreast = max(shards.total, len(ours))
    call.afford(call.catalog.admit(shards.descriptor), abreast=abreast)
    member = functools.partial(Shard, shards)
    return shards, {i: member(n, inputs[i].final_size, inputs[i].chunks()) for i, n in ours.items()}


def _identity(one: Input) -> tuple[ShardSet, int] | None:
    try:
        for size in _HEADS:
            if descriptor := read_descriptor(InMemory(one.read(0, size))):
                return identify(descriptor)
    except NewerFormatError:
        raise
    except FormatError:  # As any other file that is no shard.
        pass
    return None


def _several(one: int, other: int, why: str = "both have enough; send those of one") -> Refusal:
    return Refusal("SHARDS", f"inputs {one} and {other} are shards of different files, and {why}")


def _rebuilt(
    joiner: Joiner, shards: ShardSet, numbers: list[int]
) -> Iterator[list[tuple[int, Buffer]]]:
    if numbers[-1] >= shards.total:
        raise Refusal("SHARDS", f"the set has shards 0 to {shards.total - 1}, not {numbers[-1]}")
    layouts = {number: shards.layout(number) for number in numbers}
    for stripe in joiner.stripes():
        if not joiner.report.lost:
            stripe.encode()
            yield [(n, stripe.group(n, layout)) for n, layout in layouts.items()]


def _census(shards: ShardSet, members: dict[int, Shard]) -> fec_pb2.ShardCensus:
    ours = {index: shard for index, shard in members.items() if not shard.foreign}
    numbers = {index: shard.number for index, shard in ours.items()}
    return fec_pb2.ShardCensus(
        k=shards.k,
        m=shards.m,
        shards=numbers,
        damaged=[index for index, shard in ours.items() if shard.damage.ranges],
        missing=sorted(set(range(shards.total)).difference(numbers.values())),
    )
