// Numbers, times and names, as the page says them.

export const NEAR_MISS = 0.25;

export const digits = new Intl.NumberFormat("en", { maximumSignificantDigits: 3 }).format;
export const compact = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 }).format;
export const whole = (count) => (count < 1e7 ? count.toLocaleString("en") : compact(count));
export const counted = (count, noun, plural = `${noun}s`) => `${whole(count)} ${count === 1 ? noun : plural}`;
export const percent = (share) => `${digits(100 * share)}%`;
export const duration = (seconds) => (seconds < 1 ? `${digits(1000 * seconds)} ms` : `${digits(seconds)} s`);
export const listed = (items) => new Intl.ListFormat("en-GB").format(items);

export function bytes(count) {
  const power = Math.min(Math.floor(Math.log10(Math.max(count, 1)) / 3), 4);
  return `${digits(count / 1000 ** power)} ${["B", "kB", "MB", "GB", "TB"][power]}`;
}

// Rounded down. Only a loss is a plain "0%".
export const margin = (share) => (share === 1 ? "100%" : `≥ ${Math.floor(100 * share + 1e-6)}%`);

export const timeOfDay = (time) => new Date(1000 * time).toLocaleTimeString("en-GB");

// With its date, unless that is today.
export function moment(time, now) {
  const [then, today] = [time, now].map((each) => new Date(1000 * each));
  if (then.toDateString() === today.toDateString()) return timeOfDay(time);
  return `${then.toLocaleDateString("en-GB", { day: "numeric", month: "short" })}, ${timeOfDay(time)}`;
}

export function ago(time, now) {
  const seconds = now - time;
  if (seconds < 5) return "just now";
  const [size, unit] = [[86400, "d"], [3600, "h"], [60, "min"], [1, "s"]].find(([size]) => seconds >= size);
  return `${Math.floor(seconds / size)} ${unit} ago`;
}

const NOUNS = { stretch: ["cut or wiped stretch", "cut or wiped stretches"] };

// { group: 2, frame: 0, message: 1 } is "2 groups and 1 message".
export function someOf(counts) {
  const some = Object.entries(counts).filter(([, count]) => count);
  return listed(some.map(([kind, count]) => counted(count, ...(NOUNS[kind] ?? [kind]))));
}

// The server calls whatever has no name "other".
export const client = (name) => (name === "other" ? "unnamed" : name);
export function source({ client: name, pipeline }) {
  const who = name === "other" ? "an unnamed client" : `client ${name}`;
  return pipeline === "other" ? who : `${who}, pipeline ${pipeline}`;
}
