// An operator's four questions. Each answer is [text, note, tone].
import { byId, put } from "./dom.js";
import { isLoss } from "./server.js";
import * as say from "./words.js";

const hasFailed = ({ status }) => status.link.result?.status === "failed";
const isKnownWhole = (server) => server.hasDecoded && !hasFailed(server);

function isAnythingLost(server, tone) {
  const { now, status } = server;
  if (now.losses) return ["Yes", `${say.someOf(status.losses_by_kind)} since the start`, tone];
  if (server.earlierIncidents.some(isLoss)) return ["Yes", "before the restart, and none since", tone];
  if (now.unrecognised) return ["Perhaps", say.counted(now.unrecognised, "unrecognised input"), tone];
  if (server.earlierIncidents.some(({ kind }) => kind === "unrecognised")) return ["Perhaps", "an unrecognised input before the restart", tone];
  if (server.heldUp) return ["Not yet", `${say.counted(server.heldUp, "packet")} waiting for repair`, "amber"];
  if (server.isSenderSilent) return ["Not yet", "the stream has not ended", "amber"];
  if (hasFailed(server)) return ["Perhaps", "the receiver failed", "red"];
  if (!server.hasDecoded) return ["–", "nothing has been decoded yet", ""];
  const checked = say.someOf({
    group: now.clean_groups + now.repaired_groups,
    frame: now.clean_frames + now.repaired_frames,
    message: now.clean_messages + now.repaired_messages,
  });
  return ["No", checked ? `in ${checked}` : "as far as the codes can tell", "green"];
}

function whose(server, last, tone) {
  if (!last) return [isKnownWhole(server) ? "Nobody's" : "–", "", ""];
  if (!server.status.serves) return ["This link's", server.address ?? "", tone];
  const others = new Set(server.status.sources.filter((row) => row.all_losses).map((row) => row.client));
  others.delete(last.client);
  const notes = [
    last.pipeline !== "other" && `pipeline ${last.pipeline}`,
    others.size && `${say.counted(others.size, "other client")} lost data too`,
  ];
  return [say.client(last.client), notes.filter(Boolean).join("; "), tone];
}

function when(server, last, tone) {
  const { clock, status } = server;
  if (last) return [say.moment(last.time, clock), say.ago(last.time, clock), tone];
  return isKnownWhole(server) ? ["Never", `since the start at ${say.moment(status.started, clock)}`, ""] : ["–", "", ""];
}

function howClose(server) {
  const { now, status } = server;
  if (server.isRecent(status.last_loss)) return ["Margin 0%", "data was lost in the last minute", "red"];
  if (server.heldUp) return ["At a gap", "which parity has yet to fill", "amber"];
  if (now.margin !== null) {
    const tone = now.margin < say.NEAR_MISS ? "amber" : "green";
    return [`Margin ${say.margin(now.margin)}`, "the code's power to spare, at the worst of the last minute", tone];
  }
  const links = status.sources.filter((row) => row.last_dropped !== null && server.isRecent(row.last_seen));
  const dropped = Math.max(...links.map((row) => row.last_dropped));
  const where = links.length > 1 ? ", on the worst link" : "";
  if (links.length) return [`${say.percent(dropped)} dropped`, `of the last minute's packets, before repair${where}`, ""];
  return ["–", server.hasDecoded ? "nothing was decoded in the last minute" : "", ""];
}

export function drawAnswers(server) {
  const { incidents } = server;
  const last = incidents.find(isLoss) ?? incidents.find(({ kind }) => kind === "unrecognised");
  const tone = last && isLoss(last) ? "red" : "amber";
  const answers = {
    lost: isAnythingLost(server, tone),
    whose: whose(server, last, tone),
    when: when(server, last, tone),
    margin: howClose(server),
  };
  byId("answers").hidden = false;
  for (const [id, [text, note, tone]] of Object.entries(answers)) {
    put(byId(id), text, tone);
    put(byId(id).nextElementSibling, note);
  }
}
