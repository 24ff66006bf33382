// What can be true of a server, the most urgent first. Each gives [tone, headline, detail] if it is.
// A headline holds nothing that ticks, since a screen reader says it again whenever it changes.
import { sum } from "./interval.js";
import { isLoss } from "./server.js";
import * as say from "./words.js";

// These turn no caller away, or have a state of their own.
const ROUTINE = ["idle", "reply_size", "moved", "format", "starting", "draining"];
const REFUSALS = {
  token: "a wrong or missing token",
  busy: "no room for more calls",
  limit: "going past a limit",
  restricted: "a pipeline that is not allowed",
  pipeline: "a faulty pipeline",
  protocol: "a faulty request",
  checkpoint: "a faulty checkpoint",
  shards: "inputs that are no set of shards",
  geometry: "a faulty geometry",
  range: "a range outside the data",
  request_size: "too large a request",
  internal: "a fault in the server",
};

const when = (server, time) => `${say.moment(time, server.clock)} (${say.ago(time, server.clock)})`;

function finished({ status, now }) {
  const { result, written } = status?.link ?? {};
  if (!result) return null;
  const summary = result.summary.replace(/^\w+: /, "").replace(/^./, (first) => first.toUpperCase());
  const detail = summary && `${summary}.`;
  if (result.status === "failed") return ["red", "The receiver failed", `${detail} Its terminal has the error.`];
  if (result.status === "lost") return ["red", "Finished, and data was lost", detail];
  if (!now.intact_packets) return ["amber", "Finished, and nothing was received", ""];
  if (!result.verified) return ["amber", "Finished; no loss was seen, but the end is unproved", detail];
  return ["green", "Finished; nothing lost", `${say.bytes(written)} were delivered. ${detail}`];
}

function down(server) {
  const { status, isDown, name } = server;
  if (status?.link.result) return null;
  const old = status ? `The figures below are from ${when(server, server.now.time)}.` : "";
  if (status?.phase === "stopped") return ["red", `The ${name} has stopped`, old];
  return isDown && ["red", `The ${name} does not answer`, old];
}

function describeLastLoss(server) {
  const { status } = server;
  const last = status.incidents.find(isLoss);
  const whose = last && status.serves ? `, by ${say.source(last)}` : "";
  return `The last loss was at ${when(server, status.last_loss)}${whose}.`;
}

function losing(server) {
  return server.isLive && server.isRecent(server.status.last_loss)
    && ["red", "Data was lost in the last minute", describeLastLoss(server)];
}

function draining({ status, now }) {
  return status.phase === "draining"
    && ["amber", "Draining before it stops", `It is finishing ${say.counted(now.active, "call")} in progress.`];
}

function starting({ status }) {
  return status.phase === "starting"
    && ["blue", "Starting", "It is not ready for calls yet. The first start compiles the codes, and takes longer."];
}

function noWorker({ status }) {
  return status.phase === "ready" && !status.workers
    && ["red", "No worker is running", "No call can be served until one has been replaced. The log says how they ended."];
}

function refused(interval) {
  const reasons = interval.reasons.filter((reason) => !ROUTINE.includes(reason) && interval.refusals(reason));
  const count = sum(reasons.map((reason) => interval.refusals(reason)));
  const calls = Math.max(count, interval.rise("calls"));
  const causes = say.listed(reasons.map((reason) => REFUSALS[reason] ?? `the reason ${reason.toUpperCase()}`));
  const detail = `${say.whole(count)} of ${say.counted(calls, "call")} in the last minute, for ${causes}.`;
  return { count, isAll: count > 0 && count === calls, detail };
}

function refusesAll(server) {
  const lately = refused(server.last(10));
  return refused(server.last(60)).isAll || (lately.isAll && lately.count >= 3);
}

function refusingAll(server) {
  return refusesAll(server) && ["red", "New calls are being refused", refused(server.last(60)).detail];
}

function refusingSome(server) {
  const { count, detail } = refused(server.last(60));
  return count && !refusesAll(server) && ["amber", "Some calls were refused", detail];
}

function refusingPackets(server) {
  const minute = server.last(60);
  const count = minute.rise("refused_packets");
  const cause = server.status.link.refusal ?? "they are damaged, have another key, or are not from fecstream";
  return count && !minute.rise("intact_packets")
    && ["red", "Every packet is being refused", `${say.counted(count, "packet")} in the last minute: ${cause}.`];
}

function waitingForRepair({ heldUp }) {
  const detail = `A gap holds up ${say.counted(heldUp, "packet")}. Unless parity fills it, data will be lost.`;
  return heldUp && ["amber", "Data is waiting for repair", detail];
}

function silent({ isSenderSilent }) {
  return isSenderSilent && ["amber", "The sender has gone silent", "Its stream has not ended, so the rest may be lost."];
}

function restarted(server) {
  const { started } = server.status;
  return server.hasRestarted && server.isRecent(started)
    && ["amber", `The ${server.name} restarted at ${say.timeOfDay(started)}`, "Its counts began again from zero."];
}

function degrading(server) {
  const { incidents, last_loss: lastLoss } = server.status;
  const miss = incidents.find(({ kind, time }) => kind === "near_miss" && server.isRecent(time));
  if (!miss || server.isRecent(lastLoss)) return null;
  const detail = `A margin of ${say.margin(miss.margin)} was left for ${say.source(miss)}.`;
  return ["amber", "Damage is close to what the code can repair", detail];
}

function overflowing(server) {
  const count = server.last(60).rise("overflows");
  const detail = `Its socket overflowed ${say.counted(count, "time")} in the last minute. Lower the sender's rate.`;
  return count && ["amber", "This receiver is dropping packets", detail];
}

function lostEarlier(server) {
  const { last_loss: last, link } = server.status;
  if (!last || link.result || losing(server)) return null;
  return ["amber", "Data was lost earlier", describeLastLoss(server)];
}

function lostBeforeRestart(server) {
  const last = server.earlierIncidents.find(isLoss);
  if (!last) return null;
  const detail = `The last such loss was at ${when(server, last.time)}.${last.life ? " Only this open page remembers it." : ""}`;
  return ["amber", "Data was lost before the restart", detail];
}

function unrecognised(server) {
  const { now, status } = server;
  const earlier = server.earlierIncidents.find(({ kind }) => kind === "unrecognised");
  const headline = "Some input was unrecognised, and may be lost data";
  if (!now.unrecognised) return earlier && ["amber", headline, `It came before the restart, at ${when(server, earlier.time)}.`];
  const what = `${say.counted(now.unrecognised, "input")} held no container: wiped, or never encoded.`;
  const last = `The last came at ${when(server, status.last_unrecognised)}.`;
  return ["amber", headline, `${what} ${last}`];
}

// When nothing else is true. Green means that data was decoded, and none of it was lost.
function well(server) {
  const { status, now } = server;
  const minute = server.last(60);
  const first = status.serves ? "call" : "packet";
  if (!(now.calls || now.active || now.intact_packets)) return ["blue", `Ready, and waiting for the first ${first}`, ""];
  if (!server.hasDecoded) return ["blue", "Ready; nothing has been decoded yet", ""];
  if (server.isIdle) return ["green", "Idle; nothing lost", `No ${first} has come in the last minute.`];
  const repairs = say.someOf({
    block: minute.rise("corrected_blocks"),
    group: !minute.rise("corrected_blocks") && minute.rise("repaired_groups"),
    message: minute.rise("repaired_messages"),
  });
  if (!repairs) return ["green", "No recent damage; nothing lost", ""];
  return ["green", "Repairing damage; nothing lost", `It repaired ${repairs} in the last minute.`];
}

const PRESENT = [
  losing, draining, starting, noWorker, refusingAll, refusingPackets, waitingForRepair, silent,
  restarted, degrading, overflowing, refusingSome,
];
const LASTING = [lostEarlier, lostBeforeRestart, unrecognised];

export function statesOf(server) {
  const candidates = server.status ? [...(server.isLive ? PRESENT : [finished, down]), ...LASTING] : [down];
  const states = candidates.map((state) => state(server)).filter(Boolean);
  return states.length ? states : [well(server)];
}
