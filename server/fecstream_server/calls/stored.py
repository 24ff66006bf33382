"""Repair, Locate and a Decode of a range: the calls for containers that are stored."""

import contextlib

from fecstream_codecs.base.buffers import as_bytes
from fecstream_codecs.base.contents import BORROWED_END, OTHER_COPY, WIPED_BESIDE_COPY, MovedError
from fecstream_codecs.base.errors import FecError, FormatError, UncorrectableError
from fecstream_codecs.base.options import DecodeOptions
from fecstream_codecs.base.report import Caveat
from fecstream_codecs.formats.container.api import RangeReader, Restorer, locate
from fecstream_codecs.formats.portions import Portion
from fecstream_proto import fec_pb2, values
from fecstream_server.calls import messages
from fecstream_server.calls.call import Call
from fecstream_server.calls.inputs import Inputs
from fecstream_server.refusals import Refusal

# A copy that has lost more than this, before the place where it is needed, cannot help.
_COPY_LOOKBEHIND = 16 * 1024 * 1024


def repair(call: Call) -> None:
    config = call.config(fec_pb2.RepairRequest)
    with contextlib.closing(Inputs(call, fec_pb2.RepairRequest, 1 + config.has_copy)) as inputs:
        source, *copies = inputs.each
        copy = copies[0] if copies else None
        restorer = Restorer(source, copy, DecodeOptions(padded=config.padded), call.admit)
        inputs.held = lambda: restorer.held
        if config.padded:
            source.needed_from = lambda: restorer.input_end
        if copy:
            copy.skip_rest()
            copy.needed_from = lambda: restorer.position - _COPY_LOOKBEHIND
        own_end = 0
        try:
            for portion in call.in_turns(restorer.portions()):
                call.send(portion)
                own_end = own_end if restorer.end_is_borrowed else restorer.size
        except FormatError as error:
            if copy and type(error) is FormatError:
                raise FormatError(f"{error}; {WIPED_BESIDE_COPY}") from None
            raise
        inputs.finish()
    report = restorer.report
    if restorer.end_is_borrowed and not report.lost:
        report.caveats = (Caveat(BORROWED_END, own_end), *report.caveats)
    elif restorer.copy_disagrees and report.lost_ranges:
        report.caveats = (Caveat(OTHER_COPY, report.lost_ranges[0][0]), *report.caveats)
    call.account.record("decode", Portion(report=report))
    total = messages.total(restorer.contents, report)
    call.send(Portion(), fec_pb2.RepairResponse(total=total, borrowed_groups=restorer.borrowed))
    if report.lost:
        raise UncorrectableError(report)


def locate_range(call: Call) -> bytes:
    request = fec_pb2.LocateRequest.FromString(call.request())
    wanted = request.range.start, request.range.end
    stretch, grid = call.in_turn(locate, as_bytes(request.head), request.size, wanted, call.admit)
    reply = fec_pb2.LocateResponse(stretch=values.stretch_message(stretch))
    if grid:
        reply.geometry.CopyFrom(values.grid_message(grid))
    return reply.SerializeToString()


def read_range(call: Call, config: fec_pb2.DecodeConfig) -> None:
    if config.raw or config.salvage or config.soft or config.resume:
        raise Refusal("PROTOCOL", "a stretch goes with none of raw, salvage, soft and resume")
    grid = values.grid(config.geometry) if config.HasField("geometry") else None
    options = DecodeOptions(padded=config.padded)
    reader = call.in_turn(RangeReader, values.stretch(config.stretch), grid, options, call.admit)
    last, ending = fec_pb2.DecodeResponse(), list[FecError]()
    with contextlib.closing(Inputs(call, fec_pb2.DecodeRequest)) as inputs:
        inputs.held = lambda: reader.held
        try:
            for portion in call.in_turns(reader.portions(inputs.each[0].chunks())):
                call.send(portion)
        except (MovedError, UncorrectableError) as error:
            ending.append(error)
            if isinstance(error, MovedError):
                last.next.CopyFrom(values.stretch_message(error.stretch))
    last.total.CopyFrom(messages.total(reader.contents, reader.report))
    call.send(Portion(), last)
    if ending:
        raise ending.pop()
