// Threshold crossings of one channel, for the live view.
import type { Mark } from "../plot/data";
import { Filter, NO_FILTERS } from "./filters";

// A higher corner would make the overshoot of a causal filter outgrow the spike itself.
const BAND = { ...NO_FILTERS, highpassHz: 250, lowpassHz: 6000 };
const [BEFORE_S, AFTER_S] = [0.001, 0.0015];
const LATE_S = 2;
const NOISE_S = 0.25;
/** This causal filter rings for longer after a stimulus than the lab's own does. */
const [BLANK_BEFORE_S, BLANK_AFTER_S] = [0.001, 0.01];
const KEPT_WAVEFORMS = 60;
const KEPT_TIMES = 20_000;
/** The median size of Gaussian noise, in standard deviations. Spikes hardly move it. */
const MEDIAN_PER_SIGMA = 0.6745;

export class SpikeFinder {
  timesS: number[] = [];
  waveforms: Float64Array[] = [];
  noise = NaN;
  readonly before: number;
  private readonly after: number;
  private filter: Filter | null = null;
  private tail = new Float64Array(0);
  private sizes: Float64Array;
  private sized = 0;
  private blankedS = -Infinity;

  constructor(
    readonly rateHz: number,
    private sigmas: number,
  ) {
    [this.before, this.after] = [Math.round(BEFORE_S * rateHz), Math.round(AFTER_S * rateHz)];
    this.sizes = new Float64Array(Math.ceil(NOISE_S * rateHz));
  }

  /** Takes over `values`. `follows` is false after a gap. */
  add(startS: number, values: Float64Array, follows: boolean): void {
    if (!follows || !this.filter)
      [this.filter, this.tail] = [new Filter(BAND, this.rateHz, 1), new Float64Array(0)];
    this.filter.apply(values);
    this.measure(values);
    const signal = new Float64Array(this.tail.length + values.length);
    signal.set(this.tail);
    signal.set(values, this.tail.length);
    const [{ after }, threshold] = [this, this.sigmas * this.noise];
    for (let at = after; at < signal.length - after; at++) {
      const size = Math.abs(signal[at]!);
      if (!(size > threshold) || !isPeak(signal, at, after)) continue;
      this.timesS.push(startS + (at - this.tail.length) / this.rateHz);
      this.waveforms.push(signal.slice(at - this.before, at + after + 1));
      if (this.waveforms.length > KEPT_WAVEFORMS) this.waveforms.shift();
      if (this.timesS.length > KEPT_TIMES) this.timesS.splice(0, KEPT_TIMES / 10);
    }
    this.tail = signal.slice(-2 * after);
  }

  /** Takes back the spikes that were stimuli. Their events come on another socket, and may be later. */
  blank(marks: readonly Mark[]): void {
    const fromS = this.timesS[0] ?? Infinity;
    const trains = marks.filter(
      ({ kind, label, stopS }) => label === "stimulus" && kind !== "marker" && stopS + BLANK_AFTER_S > fromS,
    );
    const recentS = (this.timesS.at(-1) ?? 0) - LATE_S;
    const sinceS = Math.min(this.blankedS, recentS);
    const kept = this.timesS.map((timeS) => timeS < sinceS || !trains.some((train) => spoils(train, timeS)));
    this.blankedS = recentS;
    if (kept.every(Boolean)) return;
    this.waveforms = this.waveforms.filter((_, at, all) => kept[kept.length - all.length + at]);
    this.timesS = this.timesS.filter((_, at) => kept[at]);
  }

  private measure(values: Float64Array): void {
    for (const value of values) {
      this.sizes[this.sized++] = Math.abs(value);
      if (this.sized < this.sizes.length) continue;
      const noise = this.sizes.sort()[this.sized >> 1]! / MEDIAN_PER_SIGMA;
      // After a flat input, a slow return would leave the threshold within the noise.
      this.noise = noise < 2.5 * this.noise ? 0.75 * this.noise + 0.25 * noise : noise;
      this.sized = 0;
    }
  }
}

function spoils({ startS, stopS, data }: Mark, timeS: number): boolean {
  const sinceS = timeS - startS + BLANK_BEFORE_S;
  if (sinceS < 0 || timeS > stopS + BLANK_AFTER_S) return false;
  return sinceS % (1 / Number(data?.frequency_hz ?? Infinity) || 1e-9) < BLANK_BEFORE_S + BLANK_AFTER_S;
}

function isPeak(signal: Float64Array, at: number, reach: number): boolean {
  const size = Math.abs(signal[at]!);
  for (let away = 1; away <= reach; away++) {
    if (Math.abs(signal[at - away]!) >= size || Math.abs(signal[at + away]!) > size) return false;
  }
  return true;
}
