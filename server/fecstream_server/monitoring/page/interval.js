// What happened between samples of the running totals.

export const sum = (values) => values.reduce((total, value) => total + value, 0);

export class Interval {
  // Each span is a pair of samples. Where spans overlap, that time weighs more.
  constructor(spans, bounds) {
    Object.assign(this, { spans, bounds });
  }

  #rise(read) {
    return sum(this.spans.map(([before, after]) => read(after) - read(before)));
  }

  rise(...keys) {
    return this.#rise((sample) => sum(keys.map((key) => sample[key])));
  }

  rate(...keys) {
    return this.rise(...keys) / (this.rise("time") || 1);
  }

  // The share that the first key has of what all the keys rose by, or null if none rose.
  share(...keys) {
    const total = this.rise(...keys);
    return total ? this.rise(keys[0]) / total : null;
  }

  get reasons() {
    return Object.keys(this.spans.at(-1)[1].refusals);
  }

  refusals(reason) {
    return this.#rise((sample) => sample.refusals[reason] ?? 0);
  }

  // The upper bound of the bucket that holds this quantile, or null if nothing was observed.
  #quantile(share, bounds, key) {
    const counts = this.spans[0][0][key].map((_, bucket) => this.#rise((sample) => sample[key][bucket]));
    const total = sum(counts);
    let below = 0;
    const bucket = counts.findIndex((count) => (below += count) >= share * total);
    return total ? bounds[Math.min(bucket, bounds.length - 1)] : null;
  }

  medianMargin() {
    const load = this.#quantile(0.5, this.bounds.load, "load");
    return load === null ? null : Math.max(1 - load, this.worstMargin() ?? 0);
  }

  // Each sample has the least margin of the second before it.
  worstMargin() {
    const margins = this.spans.flat().slice(1).map(({ margin }) => margin).filter((margin) => margin !== null);
    return margins.length ? Math.min(...margins) : null;
  }

  groupTime(operation) {
    return this.#quantile(0.99, this.bounds.seconds, `${operation}_seconds`);
  }
}

const SPAN = 6;

// An interval that ends at each sample: the last six spans of six seconds. Seconds so weigh
// 1, 2 … 6 … 2, 1, and a steady caller draws a level line however its calls fall between samples.
export function smoothed(samples, bounds, isFromTheStart) {
  const reach = 2 * SPAN - 1;
  // Before the start nothing happened, so the first second is not taken for a whole interval.
  const quiet = (_, i) => ({ ...samples[0], time: samples[0].time - reach + i });
  const all = isFromTheStart ? [...Array.from({ length: reach }, quiet), ...samples] : samples;
  return all.slice(reach).map((_, first) =>
    new Interval(Array.from({ length: SPAN }, (_, i) => [all[first + i], all[first + i + SPAN]]), bounds));
}
