// What is drawn of each candidate. The next ones are fetched ahead, so that a key shows them at once.
import { useEffect, useMemo, useRef } from "preact/hooks";
import { api, asProblem, type Problem } from "../../api/client";
import type { Spectra } from "../../dsp/spectra";
import { useRedraw, useSettled } from "../../lib/store";
import { type Gap, type Lane, type Span, type Strip, within } from "../../plot/data";
import { stripOf } from "../sessions/stored";
import type { Item } from "./queue";

export interface Picture {
  channel: string;
  unit: string;
  labels: string[];
  lanes: Lane[];
  strips: Strip[];
  gaps: Gap[];
  spectra: Spectra | null;
}

export const AHEAD = 4;
const KEPT = 24;
const POINTS = 1200;
const SETTLE_MS = 120;
/** The least that is shown to each side of an event, by its kind. */
const CONTEXT_S: Record<string, number> = { seizures: 10, spikes: 0.01 };

export function spanAround({ detection, event }: Item): Span {
  const marginS = Math.max(CONTEXT_S[detection.kind] ?? 2, event.duration_s / 2);
  const span = { startS: event.time_s - marginS, stopS: event.time_s + event.duration_s + marginS };
  return within(span, { startS: 0, stopS: detection.duration_s || 1 }, 0);
}

async function fetchPicture({ detection, event }: Item, { startS, stopS }: Span): Promise<Picture> {
  const { id, stream } = detection;
  const asked = { id, start_s: startS, stop_s: stopS, channel: event.channel, points: POINTS };
  const found = await api("get", "/detections/{id}/picture", asked);
  const { channel, channels, labels, spectrogram: columns } = found;
  return {
    channel,
    labels,
    unit: channels.find(({ name }) => name === channel)!.unit,
    lanes: channels.map(({ name, unit }) => ({
      stream,
      name,
      unit,
      group: unit,
      colour: name === channel ? 0 : 5,
    })),
    strips: stripOf(found, POINTS / (stopS - startS)),
    gaps: found.gaps.map(({ start_s, duration_s, cause }) => ({
      startS: start_s,
      stopS: start_s + duration_s,
      cause,
    })),
    spectra: columns && {
      version: 0,
      stepS: columns.step_s,
      binHz: columns.step_hz,
      bins: columns.density_db[0]?.length ?? 1,
      columns: columns.density_db.map((levels, at) => ({
        timeS: columns.start_s + at * columns.step_s,
        density: Float32Array.from(levels, (db) => (db === null ? NaN : 10 ** (db / 10))),
      })),
    },
  };
}

const keyOf = ({ detection, event }: Item, span: Span) =>
  JSON.stringify([detection.id, event.channel, span.startS, span.stopS]);

/** While a moved span loads, the item's last picture stays. Another item's never does. */
export function usePicture(item: Item, span: Span, upcoming: Item[]) {
  const redraw = useRedraw();
  const cache = useMemo(() => new Map<string, { picture?: Picture; error?: Problem }>(), []);
  const last = useRef<{ key: string; picture: Picture } | null>(null);
  const load = async (wanted: Item, where: Span) => {
    const key = keyOf(wanted, where);
    const known = cache.get(key);
    const entry = known && !known.error ? known : {};
    cache.delete(key);
    cache.set(key, entry);
    if (cache.size > KEPT) cache.delete(cache.keys().next().value!);
    if (entry === known) return;
    await fetchPicture(wanted, where).then(
      (picture) => Object.assign(entry, { picture }),
      (error) => Object.assign(entry, { error: asProblem(error) }),
    );
    redraw();
  };
  const key = keyOf(item, span);
  useEffect(() => void load(item, span), [item.key, useSettled(key, SETTLE_MS)]);
  useEffect(() => {
    for (const each of upcoming) load(each, spanAround(each));
  }, [upcoming.map((each) => each.key).join()]);

  const entry = cache.get(key);
  if (entry?.picture) last.current = { key: item.key, picture: entry.picture };
  return {
    picture: last.current?.key === item.key ? last.current.picture : undefined,
    error: entry?.error,
    retry: () => load(item, span),
  };
}
