// A recording's envelopes, fetched for whatever span is shown.
import { useMemo } from "preact/hooks";
import { api, bytes } from "../../api/client";
import { decodeEnvelope, type Envelope } from "../../api/envelope";
import { useQuery } from "../../api/query";
import type { Schemas, StoredStream } from "../../api/types";
import {
  type Gap,
  type Lane,
  lengthOf,
  type Mark,
  type Source,
  type Span,
  type Strip,
} from "../../plot/data";
import { type Filters, filtering, optionsOf } from "../../plot/filters";
import { namesIn } from "../../plot/lanes";

export interface Recording {
  kind: "sessions" | "files";
  id: string;
  streams: StoredStream[];
  durationS: number;
}

interface Piece {
  span: Span;
  strips: Strip[];
  gaps: Gap[];
}

/** Fetched to each side too, as a share of the span, so that a drag has something to show. */
const MARGIN = 0.25;
const OVERVIEW_POINTS = 1000;
/** Filters read every sample, where a raw envelope reads only the pyramid. */
const MOST_FILTERED = 60e6;

export const cleaningOf = (filters: Filters) => ({ ...optionsOf(filters), zero_phase: true });

export function stripOf(
  found: Pick<Schemas["Envelope"], "channels" | "times_s" | "minimum" | "maximum"> | Envelope,
  rateHz: number,
  raw?: Envelope,
): Strip[] {
  const timesS = found.times_s;
  const rows = timesS.length;
  if (!rows) return [];
  const [low, high] = [found.minimum, found.maximum].map((channels) => {
    const all = new Float32Array(channels.length * rows);
    for (const [at, values] of channels.entries())
      all.set(Array.isArray(values) ? values.map((value) => value ?? NaN) : values, at * rows);
    return all;
  });
  const stepS = rows > 1 ? (timesS.at(-1)! - timesS[0]!) / (rows - 1) : 1 / rateHz;
  const samples = low!.every((value, at) => Object.is(value, high![at]));
  const names = found.channels.map(({ name }) => name);
  // A filtered trace has other bins than the raw one, which alone shows the converter's limits.
  const clipped = new Uint8Array(low!.length);
  raw?.clipped.forEach((bins, channel) => {
    let row = 0;
    for (const bin of bins) {
      while (row + 1 < rows && timesS[row + 1]! <= raw.times_s[bin]! + 1e-9) row++;
      clipped[channel * rows + row] = 1;
    }
  });
  return [
    {
      names,
      clipped,
      startS: timesS[0]!,
      stepS,
      timesS,
      rows,
      capacity: rows,
      low: low!,
      high: samples ? low! : high!,
    },
  ];
}

async function piece(
  recording: Recording,
  stream: StoredStream,
  channels: string[],
  span: Span,
  points: number,
  filters?: Filters,
): Promise<Piece> {
  const asked = {
    id: recording.id,
    stream: stream.name,
    channels,
    start_s: span.startS,
    stop_s: span.stopS,
    points,
  };
  const [raw, filtered] = await Promise.all([
    bytes(`/${recording.kind}/{id}/envelope`, asked).then(decodeEnvelope),
    filters && api("get", "/sessions/{id}/analysis/filtered", { ...asked, ...cleaningOf(filters) }),
  ]);
  const gaps = raw.gaps.map(({ start_s, duration_s, cause }) => ({
    startS: start_s,
    stopS: start_s + duration_s,
    cause,
  }));
  return { span, strips: stripOf(filtered ?? raw, stream.rate_hz, raw), gaps };
}

export function useStored(
  recording: Recording,
  lanes: Lane[],
  span: Span,
  width: number,
  filters: Filters,
  marks: Mark[],
) {
  const [main] = recording.streams;
  const tooLong = !!main && lengthOf(span) * main.rate_hz * main.channels.length > MOST_FILTERED;
  const applied = filtering(filters) && !tooLong ? filters : undefined;
  const fetchAll = async (wanted: Span, points: number, cleaning?: Filters) => {
    const shown = recording.streams.filter(({ name }) => width && namesIn(lanes, name).length);
    const pieces = shown.map(async (stream) => {
      // A slow stream's line needs the samples on either side of a short span.
      const reach = 1.5 / stream.rate_hz;
      const padded = { startS: Math.max(0, wanted.startS - reach), stopS: wanted.stopS + reach };
      const found = await piece(
        recording,
        stream,
        namesIn(lanes, stream.name),
        padded,
        points,
        stream === main ? cleaning : undefined,
      );
      return [stream.name, found] as const;
    });
    return new Map(await Promise.all(pieces));
  };
  const margin = MARGIN * lengthOf(span);
  const wide = {
    startS: Math.max(0, span.startS - margin),
    stopS: Math.min(recording.durationS || 1, span.stopS + margin),
  };
  const points = Math.ceil((width * lengthOf(wide)) / lengthOf(span));
  const near = useQuery(() => fetchAll(wide, points, applied), [lanes, wide, points, applied]);
  const whole = { startS: 0, stopS: recording.durationS || 1 };
  const overview = useQuery(() => fetchAll(whole, OVERVIEW_POINTS), [lanes, whole, width > 0]);

  const source = useMemo((): Source => {
    const best = (stream: string, shown: Span) => {
      const close = near.data?.get(stream);
      const covers =
        close && close.span.startS <= shown.startS && close.span.stopS >= Math.min(shown.stopS, whole.stopS);
      return covers || applied ? close : (overview.data?.get(stream) ?? close);
    };
    return {
      version: 0,
      marks,
      strips: (stream, shown) => best(stream, shown)?.strips ?? [],
      gaps: (stream) => near.data?.get(stream)?.gaps ?? [],
    };
  }, [near.data, overview.data, marks]);
  return { source, near, overview: overview.data?.get(lanes[0]?.stream ?? ""), applied, tooLong };
}
