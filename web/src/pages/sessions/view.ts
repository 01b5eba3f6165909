// What part of a recording is shown, and how. It is kept in the address, so that a link reopens it.
import { useEffect, useState } from "preact/hooks";
import { link, replace, route } from "../../lib/router";
import { useSettled } from "../../lib/store";
import type { Span } from "../../plot/data";
import type { Filters } from "../../plot/filters";
import type { Picks } from "../../plot/lanes";

export interface View {
  /** Null for the whole recording, however long it grows. */
  span: Span | null;
  picks: Picks;
  page: number;
  range: number | null;
  filters: Filters;
  /** The name of the one that is shown in place of its stream, if any. */
  montage: string;
  tab: string;
}

const PICK = "show.";
const NONE = "none";

function read(): View {
  const { query } = route.value;
  const positive = (name: string) => {
    const value = Number(query.get(name));
    return value > 0 && Number.isFinite(value) ? value : null;
  };
  const [startS, stopS] = [positive("from") ?? 0, positive("to") ?? 0];
  const picks = [...query].filter(([name]) => name.startsWith(PICK));
  return {
    span: stopS > startS ? { startS, stopS } : null,
    picks: Object.fromEntries(
      picks.map(([name, text]) => [name.slice(PICK.length), text === NONE ? "" : text]),
    ),
    page: Math.floor(positive("page") ?? 0),
    range: positive("range"),
    filters: {
      highpassHz: positive("highpass"),
      lowpassHz: positive("lowpass"),
      notchHz: positive("notch"),
      average: query.has("average"),
    },
    montage: query.get("montage") ?? "",
    tab: query.get("tab") ?? "",
  };
}

function write({ span, picks, page, range, filters, montage, tab }: View) {
  const exact = (seconds: number | undefined) => seconds && Number(seconds.toFixed(7));
  return {
    from: exact(span?.startS),
    to: exact(span?.stopS),
    ...Object.fromEntries(
      Object.entries(picks).map(([name, text]) => [PICK + name, text.replaceAll(" ", "") || NONE]),
    ),
    page: page || null,
    range,
    highpass: filters.highpassHz,
    lowpass: filters.lowpassHz,
    notch: filters.notchHz,
    average: filters.average ? 1 : null,
    montage,
    tab,
  };
}

export const addressOf = (view: View): string =>
  new URL(link(route.value.path, write(view)), location.href).href;

export function useView(): [View, (changes: Partial<View>) => void] {
  const [view, setView] = useState(read);
  const [path] = useState(route.value.path);
  // Browsers limit how often the address may change.
  const settled = useSettled(view, 250);
  useEffect(() => {
    if (route.value.path.join("/") === path.join("/")) replace(path, write(settled));
  }, [settled]);
  useEffect(() => {
    const follow = () => setView(read());
    addEventListener("hashchange", follow);
    return () => removeEventListener("hashchange", follow);
  }, []);
  return [view, (changes) => setView((before) => ({ ...before, ...changes }))];
}
