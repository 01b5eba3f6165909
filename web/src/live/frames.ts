// The socket's frames, as docs/stream.md describes them.
import type { Stream } from "../api/types";

export interface Segment {
  number: number;
  start: number;
  start_s: number;
  stream: Stream;
}

export interface Spikes {
  segment: number;
  /** The place of the peak in each waveform. */
  peak: number;
  channels: {
    name: string;
    noise: number | null;
    indices: number[];
    waveforms: { scale: number; counts: number[] }[];
  }[];
}

export type Clipped = [channel: string, start: number, length: number];

export type Message =
  | { type: "description"; acquisition: string | null; segments: Segment[] }
  | ({ type: "segment" } & Segment)
  | { type: "gap"; segment: number; start: number; length: number; cause: string }
  | {
      type: "event";
      time_s: number;
      duration_s: number;
      label: string;
      kind: string;
      data: Record<string, unknown>;
    }
  | ({ type: "spikes" } & Spikes)
  | { type: "clipped"; stream: string; spans: Clipped[] }
  | { type: "state" | "changed" | "skipped" | "heartbeat" };

export interface Rows {
  segment: number;
  start: number;
  rows: number;
  /** A row spans `2 ** shift` samples. */
  shift: number;
  /** Whether a row is minima then maxima, and not one sample. */
  envelope: boolean;
  counts: Int16Array | Int32Array | Float32Array;
}

export interface Frame {
  number: number;
  message?: Message;
  rows?: Rows;
}

const HEADER_BYTES = 32;
const [SAMPLES, ENVELOPE, MESSAGE] = [1, 2, 3];
const ARRAYS = [Int16Array, Int32Array, Float32Array];
const text = new TextDecoder();

export function decode(data: ArrayBuffer): Frame {
  const header = new DataView(data);
  // Exact up to 2^53, which is thousands of years of samples.
  const long = (at: number) => header.getUint32(at, true) + header.getUint32(at + 4, true) * 2 ** 32;
  const [kind, number] = [header.getUint8(1), long(8)];
  if (kind === MESSAGE)
    return { number, message: JSON.parse(text.decode(new Uint8Array(data, HEADER_BYTES))) };
  const Counts = ARRAYS[header.getUint8(2)];
  if (!Counts || (kind !== SAMPLES && kind !== ENVELOPE)) return { number };
  return {
    number,
    rows: {
      segment: header.getUint32(4, true),
      start: long(16),
      rows: header.getUint32(24, true),
      shift: header.getUint8(3),
      envelope: kind === ENVELOPE,
      counts: new Counts(data, HEADER_BYTES),
    },
  };
}

export const timeOfIndex = (segment: Segment, index: number): number =>
  segment.start_s + (index - segment.start) / segment.stream.rate_hz;

/** In each channel's unit, laid out as the counts are. */
export function valuesOf({ channels }: Pick<Stream, "channels">, counts: ArrayLike<number>): Float64Array {
  const values = new Float64Array(counts.length);
  channels.forEach(({ scale, offset }, channel) => {
    for (let at = channel; at < counts.length; at += channels.length)
      values[at] = counts[at]! * scale + offset;
  });
  return values;
}
