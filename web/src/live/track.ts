import { endOf, type Gap, rowAt, type Strip } from "../plot/data";
import { type Clipped, type Rows, type Segment, timeOfIndex, valuesOf } from "./frames";

export const KEPT_S = 300;
const KEPT_VALUES = 4_000_000;
const KEPT_GAPS = 5000;
const [FIRST_ROWS, MOST_ROWS] = [64, 4096];
export const NOT_RECEIVED = "not received by this browser";

/** One stream's last few minutes, in bounded memory. What arrives twice replaces what was there. */
export class Track {
  strips: Strip[] = [];
  gaps: Gap[] = [];
  /** The time up to which samples have come, or are known to be missing. */
  reachedS = 0;
  private next: { segment: number; index: number; slack: number } | null = null;
  /** The strip being filled. */
  private open: Strip | null = null;
  private values = 0;
  private filters = "";
  private clipping: Clipped[] = [];

  /** For a new subscription, which starts over from some time in the past. Other `filters` start afresh. */
  restart(filters = ""): void {
    if (filters !== this.filters) [this.strips, this.values] = [[], 0];
    [this.filters, this.next, this.clipping] = [filters, null, []];
  }

  copy(): Track {
    const strips = this.strips.map((strip) => ({ ...strip }));
    return Object.assign(new Track(), {
      strips,
      gaps: this.gaps.map((gap) => ({ ...gap })),
      reachedS: this.reachedS,
    });
  }

  addGap(segment: Segment, start: number, length: number, cause: string): void {
    this.follow(segment, start);
    this.missing(timeOfIndex(segment, start), timeOfIndex(segment, start + length), cause);
    this.reach(segment, start + length, 0);
    this.open = null;
  }

  /** Marks rows that are still to come. */
  expectClipped(spans: Clipped[]): void {
    this.clipping.push(...spans);
  }

  addRows(segment: Segment, { start, rows, shift, envelope, counts }: Rows): void {
    this.follow(segment, start);
    const { stream } = segment;
    const channels = stream.channels.length;
    const values = valuesOf(stream, counts);
    const [floor, ceiling] = stream.limits ?? [-Infinity, Infinity];
    const toHigh = envelope ? channels : 0;
    for (let row = 0; row < rows; row++) {
      const index = start + row * 2 ** shift;
      const { low, high, clipped, capacity, names, rows: count } = this.addRow(segment, index, 2 ** shift);
      for (let channel = 0; channel < channels; channel++) {
        const from = row * (channels + toHigh) + channel;
        const to = channel * capacity + count - 1;
        // A negative scale turns the least count into the greatest value.
        low[to] = Math.min(values[from]!, values[from + toHigh]!);
        high[to] = Math.max(values[from]!, values[from + toHigh]!);
        if (counts[from]! <= floor || counts[from + toHigh]! >= ceiling) clipped![to] = 1;
      }
      for (const [name, first, length] of this.clipping) {
        if (first < index + 2 ** shift && index < first + length)
          clipped![names.indexOf(name) * capacity + count - 1] = 1;
      }
    }
    this.clipping = this.clipping.filter(([, first, length]) => first + length > start + rows * 2 ** shift);
    this.reach(segment, start + rows * 2 ** shift, 2 ** shift - 1);
  }

  /** Deals with anything that does not follow straight on. `slack` allows for a short last row. */
  private follow(segment: Segment, start: number): void {
    const { next } = this;
    if (next?.segment === segment.number && start === next.index) return;
    this.open = null;
    const startS = timeOfIndex(segment, start);
    if (!next || start < next.index - next.slack) this.forgetFrom(startS);
    const lost = next ? next.segment === segment.number && start > next.index : startS > this.reachedS + 1;
    if (lost && this.reachedS) this.missing(this.reachedS, startS, NOT_RECEIVED);
  }

  private reach(segment: Segment, index: number, slack: number): void {
    this.next = { segment: segment.number, index, slack };
    this.reachedS = timeOfIndex(segment, index);
    const oldestS = this.reachedS - KEPT_S;
    while (this.strips.length > 1 && (this.values > KEPT_VALUES || endOf(this.strips[0]!) < oldestS)) {
      this.values -= this.strips.shift()!.low.length;
    }
    while (this.gaps.length > KEPT_GAPS || (this.gaps[0]?.stopS ?? Infinity) < oldestS) this.gaps.shift();
  }

  private missing(startS: number, stopS: number, cause: string): void {
    const last = this.gaps.at(-1);
    if (last?.cause === cause && startS - last.stopS < 1e-6) last.stopS = stopS;
    else this.gaps.push({ startS, stopS, cause });
  }

  private forgetFrom(timeS: number): void {
    while ((this.strips.at(-1)?.startS ?? -Infinity) >= timeS) this.values -= this.strips.pop()!.low.length;
    const last = this.strips.at(-1);
    if (last) last.rows = rowAt(last, timeS);
    this.gaps = this.gaps.filter((gap) => gap.startS < timeS);
    for (const gap of this.gaps) gap.stopS = Math.min(gap.stopS, timeS);
  }

  private addRow(segment: Segment, index: number, samples: number): Strip {
    let strip = this.open;
    if (!strip || strip.rows === strip.capacity) {
      // Small at first, since a poor link ends a strip at every gap.
      const capacity = Math.min(MOST_ROWS, 2 * (strip?.capacity ?? FIRST_ROWS / 2));
      const names = segment.stream.channels.map((channel) => channel.name);
      const low = new Float32Array(capacity * names.length);
      const [startS, stepS] = [timeOfIndex(segment, index), samples / segment.stream.rate_hz];
      const high = samples > 1 ? new Float32Array(low.length) : low;
      strip = { names, startS, stepS, rows: 0, capacity, low, high, clipped: new Uint8Array(low.length) };
      this.strips.push(strip);
      this.values += low.length;
    }
    strip.rows++;
    this.open = strip;
    return strip;
  }

  /** A channel's newest value. */
  latest(name: string): number | undefined {
    const strip = this.strips.at(-1);
    const channel = strip?.names.indexOf(name) ?? -1;
    return strip && channel >= 0 ? strip.high[channel * strip.capacity + strip.rows - 1] : undefined;
  }
}
