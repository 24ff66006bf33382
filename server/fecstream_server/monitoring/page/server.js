// All that the page knows of the server, which outlasts an outage or a restart.
import { Interval } from "./interval.js";

const SAMPLES = 301;
const MOST_REMEMBERED = 40;

export const isLoss = ({ kind }) => kind !== "near_miss" && kind !== "unrecognised";

export class Server {
  status = null;
  samples = [];
  isDown = false;
  hasRestarted = false;
  // From the server's earlier lives, which it has forgotten.
  #remembered = [];
  #heard = 0;

  async ask() {
    try {
      const url = `status.json?since=${this.samples.at(-1)?.time ?? 0}`;
      this.#take(await (await fetch(url, { signal: AbortSignal.timeout(5000) })).json());
      this.isDown = false;
    } catch {
      this.isDown = true;
    }
  }

  #take(status) {
    const first = status.samples[0].time;
    if (this.status && this.status.started !== status.started) {
      // Behind a proxy, a life that was left may come round again.
      const earlier = this.incidents.filter(({ life }) => life !== status.started);
      const [losses, others] = [earlier.filter(isLoss), earlier.filter((each) => !isLoss(each))];
      this.#remembered = [...losses, ...others].slice(0, MOST_REMEMBERED).sort((a, b) => b.time - a.time);
      this.samples = [];
      this.hasRestarted = true;
    }
    this.samples = [...this.samples.filter(({ time }) => time < first), ...status.samples].slice(-SAMPLES);
    this.status = status;
    this.#heard = Date.now();
  }

  // The running totals, as of the last answer.
  get now() {
    return this.status.now;
  }

  // The server's own time, so that ages are right however this computer's clock is set.
  get clock() {
    return this.now.time + (Date.now() - this.#heard) / 1000;
  }

  get isLive() {
    return !this.isDown && this.status.phase !== "stopped";
  }

  get isFromTheStart() {
    return this.samples.length < SAMPLES;
  }

  get name() {
    return this.status?.serves === false ? "receiver" : "server";
  }

  // Where clients can reach it. For every address, this page's own host will do.
  get address() {
    const address = this.status.service?.address ?? this.status.link.address;
    return address?.replace(/^(0\.0\.0\.0|\[::\])(?=:)/, location.hostname);
  }

  // A server also hands on what no scrape had, though with no count or request id.
  get earlierIncidents() {
    const isRemembered = ({ kind, time }) => this.#remembered.some((each) => each.kind === kind && each.time > time - 1);
    const inherited = this.status.inherited_incidents.filter((each) => !isRemembered(each));
    return [...this.#remembered, ...inherited].sort((a, b) => b.time - a.time);
  }

  get incidents() {
    const life = this.status.started;
    return [...this.status.incidents.map((incident) => ({ ...incident, life })), ...this.earlierIncidents];
  }

  get hasDecoded() {
    const counts = ["load", "clean_groups", "clean_frames", "intact_packets"];
    return counts.flatMap((key) => this.now[key]).some(Boolean);
  }

  get isIdle() {
    const minute = this.last(60);
    return !this.now.active && !minute.rise("calls", "intact_packets", "refused_packets");
  }

  // A healthy link has gaps all the time, so only packets that hold up the output count.
  get heldUp() {
    return this.last(1).rise("clean_messages", "repaired_messages") ? 0 : this.status.link.waiting;
  }

  // One with nothing to send still sends heartbeats.
  get isSenderSilent() {
    return this.status.link.mid_stream && !this.last(3).rise("intact_packets");
  }

  last(seconds) {
    const before = this.samples.findLast(({ time }) => time <= this.now.time - seconds);
    return new Interval([[before ?? this.samples[0], this.now]], this.status.bounds);
  }

  isRecent(time) {
    return time !== null && this.now.time - time < 60;
  }
}
