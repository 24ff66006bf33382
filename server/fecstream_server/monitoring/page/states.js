// What can be true of a server, the most urgent first. Each gives [tone, headline, detail] if it is.
// A headline holds nothing that ticks, since a screen reader says it again whenever it changes.
import { sum } from "./interval.js";
import { isLoss } from "./server.js";
import * as say from "./words.js";

// The other reasons do not turn a caller away: an idle call, a reply that needs a stream, and
// input that is no container, which has its own warning.
const REFUSALS = {
  token: "a wrong or missing token",
  busy: "no room for more calls",
  limit: "going past a limit",
  restricted: "a pipeline that is not allowed",
  pipeline: "a faulty pipeline",
  protocol: "a faulty request",
  checkpoint: "a faulty checkpoint",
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
  return ["green", "Finished; nothing lost", `${say.bytes(written)} were delivered. ${detail}`];
}

function down(server) {
  const { status, isDown, name } = server;
  if (status?.link.result) return null;
  const old = status ? `The figures below are from ${when(server, server.now.time)}.` : "";
  if (status?.phase === "stopped") return ["red", `The ${name} has stopped`, old];
  return isDown && ["red", `The ${name} does not answer`, old];
}

function describeLosses(server) {
  const { status } = server;
  const last = status.incidents.find(isLoss);
  const whose = last && status.serves ? `, by ${say.source(last)}` : "";
  return `The last loss was at ${when(server, status.last_loss)}${whose}.`;
}

function losing(server) {
  return server.isLive && server.isRecent(server.status.last_loss)
    && ["red", "Data was lost in the last minute", describeLosses(server)];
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
  const reasons = Object.keys(REFUSALS).filter((reason) => interval.refusals(reason));
  const count = sum(reasons.map((reason) => interval.refusals(reason)));
  const calls = Math.max(count, interval.rise("calls"));
  const causes = say.listed(reasons.map((reason) => REFUSALS[reason]));
  return { count, isAll: count > 0 && count === calls, detail: `${say.whole(count)} of ${say.counted(calls, "call")} in the last minute, for ${causes}.` };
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
  return count && !minute.rise("intact_packets")
    && ["red", "Every packet is being refused", `${say.counted(count, "packet")} in the last minute. Do both ends have the same key?`];
}

// A healthy link has gaps all the time, so only one that holds up the output is news.
function waitingForRepair(server) {
  const { waiting } = server.status.link;
  return waiting && !server.last(1).rise("clean_messages", "repaired_messages")
    && ["amber", "Data is waiting for repair", `${say.counted(waiting, "packet")} are missing, or held behind a gap. Unless parity comes, data will be lost.`];
}

// A sender with nothing to send still sends heartbeats.
function silent(server) {
  return server.status.link.mid_stream && !server.last(3).rise("intact_packets")
    && ["amber", "The sender has gone silent", "Its stream has not ended, so the rest may be lost."];
}

function restarted(server) {
  const { started } = server.status;
  return server.hasRestarted && server.isRecent(started)
    && ["amber", `The ${server.name} restarted at ${say.timeOfDay(started)}`, "Its counts began again from zero."];
}

function degrading(server) {
  const { incidents, last_loss: lastLoss } = server.status;
  const miss = incidents.find(({ kind, time }) => kind === "near_miss" && server.isRecent(time));
  return miss && !server.isRecent(lastLoss)
    && ["amber", "Damage is close to what the code can repair", `A margin of ${say.margin(miss.margin)} was left for ${say.source(miss)}.`];
}

function overflowing(server) {
  const count = server.last(60).rise("overflows");
  return count && ["amber", "This receiver is dropping packets", `Its socket overflowed ${say.counted(count, "time")} in the last minute. Make the output faster, or lower the sender's rate.`];
}

function lostEarlier(server) {
  const { last_loss: last, link } = server.status;
  if (!last || link.result || losing(server)) return null;
  return ["amber", "Data was lost earlier", describeLosses(server)];
}

function lostBeforeRestart(server) {
  const last = server.earlierIncidents.find(isLoss);
  return last && ["amber", "Data was lost before the restart", `The last such loss was at ${when(server, last.time)}. Only this open page remembers it.`];
}

function unrecognised(server) {
  const { now, status } = server;
  return now.unrecognised
    && ["amber", "Some input was unrecognised, and may be lost data", `${say.counted(now.unrecognised, "input")} held no container: wiped, or never encoded. The last came at ${when(server, status.last_unrecognised)}.`];
}

// When nothing else is true. Green means that data was decoded, and none of it was lost.
function well(server) {
  const { status, now } = server;
  const minute = server.last(60);
  const first = status.serves ? "call" : "packet";
  if (!(now.calls || now.active || now.intact_packets)) return ["blue", `Ready, and waiting for the first ${first}`, ""];
  if (!server.hasDecoded) return ["blue", "Ready; nothing has been decoded yet", ""];
  if (server.isIdle) return ["green", "Idle; nothing lost", `No ${first} has come in the last minute.`];
  const repairs = [[minute.rise("corrected_blocks"), "block"], [minute.rise("repaired_messages"), "message"]]
    .filter(([count]) => count).map(([count, noun]) => say.counted(count, noun));
  if (repairs.length) return ["green", "Repairing damage; nothing lost", `It repaired ${say.listed(repairs)} in the last minute.`];
  return ["green", minute.rise("repaired_groups") ? "Repairing damage; nothing lost" : "No recent damage; nothing lost", ""];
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
