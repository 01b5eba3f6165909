// What the trace plot draws, whether it comes from the socket or from a recording.

export interface Span {
  startS: number;
  stopS: number;
}

/** Unbroken rows of some channels, in their units. Row `r` of channel `c` is at `c * capacity + r`. */
export interface Strip {
  names: string[];
  startS: number;
  stepS: number;
  /** Each row's start, where rows are uneven. */
  timesS?: ArrayLike<number>;
  rows: number;
  capacity: number;
  low: Float32Array;
  /** The same array as `low` where each row is one sample. */
  high: Float32Array;
  clipped?: Uint8Array;
}

export interface Gap extends Span {
  cause: string;
}

export interface Mark extends Span {
  label: string;
  kind: string;
  data?: Record<string, unknown>;
}

export interface Lane {
  stream: string;
  name: string;
  unit: string;
  /** Lanes of one group share a scale. */
  group: string;
  colour: number;
}

export interface Source {
  /** Rises whenever there is something new to draw. */
  version: number;
  strips(stream: string, span: Span): readonly Strip[];
  gaps(stream: string): readonly Gap[];
  marks: readonly Mark[];
}

export const lengthOf = (span: Span): number => span.stopS - span.startS;
export const touches = (a: Span, b: Span): boolean => a.startS <= b.stopS && b.startS <= a.stopS;
export const timeOf = (strip: Strip, row: number): number =>
  strip.timesS?.[row] ?? strip.startS + row * strip.stepS;
export const endOf = (strip: Strip): number => timeOf(strip, strip.rows - 1) + strip.stepS;

/** The first row that starts at or after a time. */
export function rowAt(strip: Strip, timeS: number): number {
  let [low, high] = [0, strip.rows];
  while (low < high) {
    const middle = (low + high) >> 1;
    if (timeOf(strip, middle) < timeS) low = middle + 1;
    else high = middle;
  }
  return low;
}

/** `factor` times as long, with the point at `share` of its length staying put. */
export function zoomed(span: Span, factor: number, share = 0.5): Span {
  const length = lengthOf(span);
  const startS = span.startS + share * length * (1 - factor);
  return { startS, stopS: startS + length * factor };
}

export const shifted = (span: Span, byS: number): Span => ({
  startS: span.startS + byS,
  stopS: span.stopS + byS,
});

/** Moved and shortened to lie within `bounds`, and no shorter than `shortestS`. */
export function within(span: Span, bounds: Span, shortestS: number): Span {
  const length = Math.max(shortestS, Math.min(lengthOf(span), lengthOf(bounds)));
  const wanted = (span.startS + span.stopS - length) / 2;
  const startS = Math.max(bounds.startS, Math.min(wanted, bounds.stopS - length));
  return { startS, stopS: startS + length };
}
