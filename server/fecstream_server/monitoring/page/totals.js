// The counts since the start. Each is [id, title, text, note], and shows once it has a meaning.
import { add, byId, keep, put } from "./dom.js";
import * as say from "./words.js";

function ofBlocks(now) {
  const blocks = now.clean_blocks + now.corrected_blocks + now.uncorrectable_blocks;
  const fate = now.losses ? "an outer code may have repaired some" : "none lost: the outer code repaired what they held";
  return [
    blocks && ["corrected", "Blocks corrected", say.whole(now.corrected_blocks), `of ${say.whole(blocks)} decoded`],
    now.uncorrectable_blocks && ["uncorrectable", "Blocks uncorrectable", say.whole(now.uncorrectable_blocks), fate],
  ];
}

function ofCalls(now) {
  return now.calls + now.active ? [
    ["errors", "Failed calls", say.whole(now.errors), `of ${say.whole(now.calls)}; ${say.whole(now.active)} in progress`],
    ["taken", "Data taken in", say.bytes(now.encode_bytes + now.decode_bytes), `${say.bytes(now.decode_bytes)} to decode`],
  ] : [];
}

function ofLinks(now, link) {
  const packets = now.intact_packets + now.late_packets + now.missing_packets;
  const messages = now.clean_messages + now.repaired_messages + now.lost_messages;
  const part = (count, all, noun) => [say.percent(count / all), `${say.whole(count)} of ${say.counted(all, noun)}`];
  return [
    packets && ["dropped", "Dropped before repair", ...part(now.missing_packets, packets, "packet")],
    messages && ["unrepaired", "Lost after repair", ...part(now.lost_messages, messages, "message")],
    packets + now.refused_packets
      && ["refused", "Packets refused", say.whole(now.refused_packets), `${say.whole(now.repeated_packets)} repeated, ${say.whole(now.late_packets)} late`],
    ...(packets && link.address ? [
      ["waiting", "Waiting for repair", say.counted(link.waiting, "packet"), "in or behind a gap"],
      ["written", "Data received", say.bytes(link.written), ""],
      ["overflows", "Socket overflows", say.whole(now.overflows), "drops here, not on the link"],
    ] : []),
  ];
}

export function drawTotals({ now, status }) {
  const figures = [...ofBlocks(now), ...ofCalls(now), ...ofLinks(now, status.link)].filter(Boolean);
  const list = byId("totals").querySelector("dl");
  byId("totals").hidden = !figures.length;
  const build = ([id]) => {
    const figure = add(list, "div");
    add(figure, "dt");
    add(figure, "dd", { id });
    add(figure, "dd", { class: "note" });
    return figure;
  };
  const fill = (figure, [, ...texts]) => texts.forEach((text, i) => put(figure.children[i], text));
  keep(list, figures, ([id]) => id, build, fill);
}
