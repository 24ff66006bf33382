// Draws status.json, which holds running totals sampled each second.
"use strict";

const digits = (value) => value.toLocaleString("en", { maximumSignificantDigits: 3 });
const whole = (value) => value.toLocaleString("en");
const compact = (value) => value.toLocaleString("en", { notation: "compact", maximumSignificantDigits: 3 });
const percent = (share) => `${Math.floor(100 * share)}%`;
const megabytes = (rate) => `${digits(rate / 1e6)} MB/s`;
const duration = (seconds) => (seconds < 1 ? `${digits(1000 * seconds)} ms` : `${digits(seconds)} s`);
const fine = (share) => `${digits(100 * share)}%`;
const counted = (count, noun, plural = `${noun}s`) => `${whole(count)} ${count === 1 ? noun : plural}`;

// What happened between two samples.
class Interval {
  constructor(before, after, bounds) {
    Object.assign(this, { before, after, bounds });
  }

  rise(key) {
    return this.after[key] - this.before[key];
  }

  rate(key) {
    return this.rise(key) / (this.after.time - this.before.time || 1);
  }

  // The upper bound of the bucket that holds this quantile, or null if nothing was observed.
  quantile(share, bounds, ...keys) {
    const counts = this.after[keys[0]].map((_, bucket) =>
      keys.reduce((sum, key) => sum + this.after[key][bucket] - this.before[key][bucket], 0));
    const total = counts.reduce((sum, count) => sum + count);
    let below = 0;
    const bucket = counts.findIndex((count) => (below += count) >= share * total);
    return total ? bounds[Math.min(bucket, bounds.length - 1)] : null;
  }

  margin(share) {
    const load = this.quantile(share, this.bounds.load, "load");
    return load === null ? null : 1 - load;
  }

  // The share that the first key has of what all the keys rose by, or null if none rose.
  share(...keys) {
    const total = keys.reduce((sum, key) => sum + this.rise(key), 0);
    return total ? this.rise(keys[0]) / total : null;
  }

  latency(...operations) {
    return this.quantile(0.99, this.bounds.seconds, ...operations.map((name) => `${name}_seconds`));
  }
}

const LINK_CHARTS = [
  { title: "Lost on the link", format: fine, unit: 0.01, lines: [
    ["before repair", "amber", (i) => i.share("missing_packets", "intact_packets")],
    ["after repair", "red", (i) => i.share("lost_messages", "clean_messages", "repaired_messages")]] },
  { title: "Messages a second", format: compact, lines: [
    ["clean", "green", (i) => i.rate("clean_messages")],
    ["repaired", "blue", (i) => i.rate("repaired_messages")],
    ["lost", "red", (i) => i.rate("lost_messages")]] },
  { title: "Packets a second", format: compact, lines: [
    ["intact", "green", (i) => i.rate("intact_packets")],
    ["missing", "amber", (i) => i.rate("missing_packets")],
    ["refused", "red", (i) => i.rate("refused_packets")]] },
];
const RECEIVER_CHARTS = [
  { title: "Receiver frames a second", format: compact, lines: [
    ["good", "green", (i) => i.rate("clean_frames") + i.rate("repaired_frames")],
    ["failed", "red", (i) => i.rate("lost_frames")],
    ["lock lost", "amber", (i) => i.rate("lock_losses")]] },
];
const CHARTS = [
  { title: "Blocks a second", format: compact, lines: [
    ["corrected", "blue", (i) => i.rate("corrected_blocks")],
    ["uncorrectable", "red", (i) => i.rate("uncorrectable_blocks")]] },
  { title: "Margin left", format: percent, top: 1, lines: [
    ["median", "green", (i) => i.margin(0.5)],
    ["worst", "amber", (i) => i.margin(1)]] },
  { title: "Groups a second", format: compact, lines: [
    ["clean", "green", (i) => i.rate("clean_groups")],
    ["repaired", "blue", (i) => i.rate("repaired_groups")],
    ["lost", "red", (i) => i.rate("lost_groups")]] },
  { title: "Throughput", format: megabytes, unit: 1e6, lines: [
    ["encode", "green", (i) => i.rate("encode_bytes")],
    ["decode", "blue", (i) => i.rate("decode_bytes")]] },
  { title: "Time for a group, p99", format: duration, unit: 0.001, lines: [
    ["encode", "green", (i) => i.latency("encode")],
    ["decode", "blue", (i) => i.latency("decode")]] },
  { title: "Calls a second", format: compact, lines: [
    ["all", "blue", (i) => i.rate("calls")],
    ["failed", "red", (i) => i.rate("errors")]] },
];
const PLOT = { left: 64, right: 352, top: 10, bottom: 150 };
const SMOOTHING = 3; // Samples in each point.

function add(parent, tag, attributes = {}, text = "") {
  const namespace = tag === "svg" ? "http://www.w3.org/2000/svg" : parent.namespaceURI;
  const element = parent.appendChild(document.createElementNS(namespace, tag));
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.textContent = text;
  return element;
}

function roundUp(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return power * [1, 2, 3, 4, 6, 8, 10].find((step) => step * power >= value);
}

function drawChart(parent, chart, intervals, now, span) {
  const figure = add(parent, "figure");
  const caption = add(figure, "figcaption");
  add(caption, "h2", {}, chart.title);
  const svg = add(figure, "svg", { viewBox: "0 0 356 170", role: "img", "aria-label": chart.title });
  const series = chart.lines.map(([, , value]) => intervals.map(value));
  const top = chart.top ?? roundUp(Math.max(chart.unit ?? 1, ...series.flat()));
  const x = (time) => PLOT.right - ((now - time) / span) * (PLOT.right - PLOT.left);
  const y = (value) => PLOT.bottom - (value / top) * (PLOT.bottom - PLOT.top);

  for (const level of [0, top / 2, top]) {
    add(svg, "line", { x1: PLOT.left, x2: PLOT.right, y1: y(level), y2: y(level) });
    add(svg, "text", { x: PLOT.left - 6, y: y(level) + 4, "text-anchor": "end" }, chart.format(level));
  }
  add(svg, "text", { x: PLOT.left, y: 166 }, `${Math.round(span)} s ago`);
  add(svg, "text", { x: PLOT.right, y: 166, "text-anchor": "end" }, "now");
  chart.lines.forEach(([name, colour], line) => {
    const values = series[line];
    const steps = values.map((value, i) => {
      if (value === null) return "";
      const point = `${x(intervals[i].after.time).toFixed(1)} ${y(value).toFixed(1)}`;
      return (values[i - 1] ?? null) === null ? `M${point}h0` : `L${point}`;
    });
    add(svg, "path", { class: colour, d: steps.join("") });
    add(caption, "span", { class: colour }, name);
  });
}

function put(id, text, colour) {
  const element = document.getElementById(id);
  element.textContent = text;
  if (colour !== undefined) element.className = colour;
}

function verdict(latest, minute, serves) {
  if (minute.rise("losses")) return ["Data was lost in the last minute", "red"];
  const safe = latest.losses ? `nothing lost in the last minute (${counted(latest.losses, "loss", "losses")} before)` : "nothing lost";
  if ((minute.margin(1) ?? 1) < 0.25) return ["Damage is close to what the code can repair", "amber"];
  if (minute.rise("corrected_blocks") || minute.rise("repaired_messages")) return [`Repairing damage; ${safe}`, "green"];
  if (latest.refused_packets && !latest.intact_packets) return ["Every packet so far was refused", "amber"];
  if (latest.calls || latest.active || latest.intact_packets) return [`No recent damage; ${safe}`, "green"];
  return [`Waiting for the first ${serves ? "call" : "packet"}`, ""];
}

function drawLink(latest, minute) {
  const packets = latest.intact_packets + latest.missing_packets;
  const messages = latest.clean_messages + latest.repaired_messages + latest.lost_messages;
  put("dropped", packets ? fine(latest.missing_packets / packets) : "–");
  put("packets", `${whole(latest.missing_packets)} of ${counted(packets, "packet")}`);
  put("unrepaired", messages ? fine(latest.lost_messages / messages) : "–", minute.rise("lost_messages") ? "red" : "");
  put("messages", `${whole(latest.lost_messages)} of ${counted(messages, "message")}`);
  put("refused", whole(latest.refused_packets), minute.rise("refused_packets") ? "amber" : "");
  put("repeated", `${whole(latest.repeated_packets)} repeated or late`);
  put("overflows", whole(latest.overflows), minute.rise("overflows") ? "red" : "");
}

function drawSources(sources) {
  document.getElementById("sources").hidden = !sources.length;
  const body = document.querySelector("#sources tbody");
  body.replaceChildren();
  for (const { client, pipeline, losses, all_losses: ever, margin, corrected } of sources) {
    const row = add(body, "tr", { class: losses ? "red" : (margin ?? 1) < 0.25 ? "amber" : "" });
    const shares = [margin === null ? "–" : percent(margin), corrected === null ? "–" : fine(corrected)];
    for (const text of [client, pipeline, ...shares, whole(losses), whole(ever)]) add(row, "td", {}, text);
  }
}

function draw({ build, bounds, samples, serves, sources }) {
  const latest = samples.at(-1);
  const last = (seconds) => new Interval(samples.at(-seconds - 1) ?? samples[0], latest, bounds);
  const [minute, moment] = [last(60), last(5)];
  const [margin, latency] = [minute.margin(1), minute.latency("encode", "decode")];
  const blocks = latest.clean_blocks + latest.corrected_blocks + latest.uncorrectable_blocks;
  const total = (count) => (count < 1e7 ? whole(count) : compact(count));

  put("verdict", ...verdict(latest, minute, serves));
  put("build", `version ${build.version}, ${build.simd}`);
  put("corrected", total(latest.corrected_blocks));
  put("blocks", `of ${total(blocks)} decoded`);
  put("uncorrectable", total(latest.uncorrectable_blocks), minute.rise("losses") && minute.rise("uncorrectable_blocks") ? "red" : "");
  put("lost", `${counted(latest.lost_groups, "group")} lost`);
  put("margin", margin === null ? "–" : percent(margin), (margin ?? 1) < 0.25 ? "amber" : "");
  put("throughput", megabytes(moment.rate("encode_bytes") + moment.rate("decode_bytes")));
  put("active", `${counted(latest.active, "call")} in progress`);
  put("latency", latency === null ? "–" : `≤ ${duration(latency)}`);
  put("errors", total(latest.errors), minute.rise("errors") ? "red" : "");
  put("calls", `of ${counted(latest.calls, "call")}`);

  // `fecstream receive` serves no calls, and most servers see no packets and no frames.
  const link = !serves || latest.intact_packets + latest.refused_packets > 0;
  const frames = latest.clean_frames + latest.repaired_frames + latest.lost_frames > 0;
  document.getElementById("link").hidden = !link;
  document.getElementById("service").hidden = !serves;
  drawLink(latest, minute);
  drawSources(sources);
  const shown = [...(link ? LINK_CHARTS : []), ...(frames ? RECEIVER_CHARTS : []), ...(serves ? CHARTS : [])];

  const intervals = samples.slice(1).map((sample, i) =>
    new Interval(samples[Math.max(0, i + 1 - SMOOTHING)], sample, bounds));
  const charts = document.getElementById("charts");
  charts.replaceChildren();
  const span = Math.max(30, latest.time - samples[0].time);
  for (const chart of shown) drawChart(charts, chart, intervals, latest.time, span);
}

async function refresh() {
  let status = null;
  try {
    status = await (await fetch("status.json", { signal: AbortSignal.timeout(5000) })).json();
  } catch {
    put("verdict", "The server does not answer; these figures are old", "red");
  }
  document.body.classList.toggle("stale", !status);
  setTimeout(refresh, 1000);
  if (status) draw(status);
}

refresh();
