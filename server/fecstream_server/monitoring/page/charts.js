// Which charts there are. Each appears once the totals that it `needs` have moved.
import { byId, keep } from "./dom.js";
import { smoothed } from "./interval.js";
import { Plot } from "./plot.js";
import { isLoss } from "./server.js";
import * as say from "./words.js";

const rate = (...keys) => (interval) => interval.rate(...keys);
const share = (...keys) => (interval) => interval.share(...keys);
const BLOCKS = ["clean_blocks", "corrected_blocks", "uncorrectable_blocks"];

const CHARTS = [
  { title: "Margin left", needs: BLOCKS, format: (value) => `${Math.floor(100 * value + 1e-6)}%`, top: 1, lines: [
    ["median", "green", (interval) => interval.medianMargin()],
    ["worst", "gold", (interval) => interval.worstMargin()]] },
  { title: "Groups a second", needs: ["clean_groups", "repaired_groups", "lost_groups"], lines: [
    ["clean", "green", rate("clean_groups")],
    ["repaired", "blue", rate("repaired_groups")],
    ["lost", "red", rate("lost_groups")]] },
  { title: "Blocks a second", needs: ["corrected_blocks", "uncorrectable_blocks"], lines: [
    ["corrected", "blue", rate("corrected_blocks")],
    ["uncorrectable", "gold", rate("uncorrectable_blocks")]] },
  { title: "Receiver frames a second", needs: ["clean_frames", "repaired_frames", "lost_frames"], lines: [
    ["good", "green", rate("clean_frames", "repaired_frames")],
    ["lock lost", "gold", rate("lock_losses")],
    ["lost", "red", rate("lost_frames")]] },
  { title: "Lost on links", needs: ["intact_packets"], format: say.percent, least: 0.01, lines: [
    ["before repair", "gold", share("missing_packets", "intact_packets", "late_packets")],
    ["after repair", "red", share("lost_messages", "clean_messages", "repaired_messages")]] },
  { title: "Messages a second", needs: ["intact_packets"], lines: [
    ["clean", "green", rate("clean_messages")],
    ["repaired", "blue", rate("repaired_messages")],
    ["lost", "red", rate("lost_messages")]] },
  { title: "Packets a second", needs: ["intact_packets", "refused_packets"], lines: [
    ["intact", "green", rate("intact_packets")],
    ["missing", "gold", rate("missing_packets")],
    ["refused", "red", rate("refused_packets")]] },
  { title: "Calls a second", needs: ["calls"], lines: [
    ["all", "blue", rate("calls")],
    ["failed", "red", rate("errors")]] },
  { title: "Data taken in a second", needs: ["encode_bytes", "decode_bytes"], format: say.bytes, least: 1000, lines: [
    ["encode", "green", rate("encode_bytes")],
    ["decode", "blue", rate("decode_bytes")]] },
  { title: "Time to code a group, p99", needs: ["encode_seconds", "decode_seconds"], format: say.duration, least: 0.001, lines: [
    ["encode", "green", (interval) => interval.groupTime("encode")],
    ["decode", "blue", (interval) => interval.groupTime("decode")]] },
];

export function drawCharts(server) {
  const intervals = smoothed(server.samples, server.status.bounds, server.isFromTheStart);
  const times = intervals.map(({ spans }) => spans.at(-1)[1].time);
  const losses = server.incidents.filter(isLoss).map(({ time }) => time);
  const shown = CHARTS.filter(({ needs }) => needs.flatMap((key) => server.now[key]).some(Boolean));
  const build = (chart) => {
    chart.plot ??= new Plot({ format: say.compact, least: 1, ...chart });
    return byId("charts").appendChild(chart.plot.figure);
  };
  const fill = (_, { plot, lines }) => plot.draw(times, lines.map(([, , value]) => intervals.map(value)), losses);
  keep(byId("charts"), shown, ({ title }) => title, build, fill);
}
