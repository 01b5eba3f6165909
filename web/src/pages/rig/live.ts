// The page's subscription to its rig, and the part of it that is on the screen.
import { useEffect, useMemo, useState } from "preact/hooks";
import { online } from "../../api/client";
import { labNow } from "../../api/lab";
import type { Rig } from "../../api/types";
import { useLatest, useRemembered, useSettled, useStore } from "../../lib/store";
import { clamp } from "../../lib/units";
import { Pace } from "../../live/pace";
import { Recent } from "../../live/recent";
import { RigSocket } from "../../live/socket";
import { KEPT_S } from "../../live/track";
import { lengthOf, type Span, within } from "../../plot/data";
import { filtering, NO_FILTERS, optionsOf } from "../../plot/filters";
import { captionOf } from "../../plot/ink";
import { lanesOf, namesIn, type Picks } from "../../plot/lanes";
import { useOrigin } from "../../plot/timing";

const DISPLAY = {
  windowS: 10,
  range: null as number | null,
  picks: {} as Picks,
  page: 0,
  filters: NO_FILTERS,
  panel: "Implant",
  folded: false,
};
export type Display = typeof DISPLAY;

const SHORTEST_LIVE_S = 0.02;
const COARSEST_ROW_S = 1 / 32;
const SERVER_KEEPS_S = 30;
/** How many samples to ask for at once, when the lab has to filter them or a pause needs them. */
const HISTORY_VALUES = 2_000_000;
const QUIET_S = 1.5;
const BEHIND_S = 3;
const DETAIL_MS = 10_000;

export type Live = ReturnType<typeof useLive>;

export function useLive(rig: Rig, onNews: () => void) {
  // Browsers already hold their choices under this key.
  const [display, change] = useRemembered(`bench/${rig.id}`, DISPLAY);
  const [width, setWidth] = useState(0);
  const [socketState, setConnection] = useState<"opening" | "open" | "lost">("opening");
  const [paused, setPaused] = useState<{ source: Recent; span: Span } | null>(null);
  const recent = useMemo(() => new Recent(), []);
  const lanes = useMemo(
    () => lanesOf(rig.streams, display.picks, display.page),
    [JSON.stringify([rig.streams, display.picks, display.page])],
  );

  const [main, ...others] = rig.streams;
  const names = namesIn(lanes, main?.name);
  // One channel alone has no average to be set against.
  const chosen = { ...display.filters, average: display.filters.average && names.length > 1 };
  const filters =
    main && names.length && filtering(chosen) ? { filtered: main.name, ...optionsOf(chosen) } : undefined;
  const some = main && names.length < main.channels.length;
  const wanted = {
    streams: main && !names.length && others.length ? others.map(({ name }) => name).join() : undefined,
    channels: some
      ? [...names, ...others.flatMap(({ channels }) => channels.map(({ name }) => name))]
      : undefined,
  };
  const rawS = Math.min(SERVER_KEEPS_S, HISTORY_VALUES / ((main?.rate_hz ?? 1) * (names.length || 1)));
  const windowS = useSettled(display.windowS, 200);
  const rowS = width && Math.min(COARSEST_ROW_S, 2 ** Math.floor(Math.log2(windowS / width)));
  const news = useLatest(onNews);
  const connection = useStore(online) ? socketState : "lost";
  const running = rig.state === "acquiring" || rig.state === "recording";

  // A dead connection takes seconds to tell from a quiet one, and traces must not pass for live meanwhile.
  const [quiet, setQuiet] = useState(false);
  const [behindS, setBehindS] = useState(0);
  // The rig's clock has no date of its own, so the time of day goes by when its newest samples came.
  const [originMs, setOriginMs] = useState<number | null>(null);
  useOrigin(originMs);
  useEffect(() => {
    const pace = new Pace();
    const slackS = 2 / (main?.rate_hz ?? Infinity);
    const timer = setInterval(() => {
      const found = pace.check(recent.headS, performance.now() / 1000);
      if (running && recent.headS && found.quietS < 0.25 && found.behindS < 0.5) {
        const seenMs = labNow() - 1000 * recent.headS;
        setOriginMs((before) => (before !== null && Math.abs(before - seenMs) < 1000 ? before : seenMs));
      }
      setQuiet(running && found.quietS > QUIET_S + slackS);
      setBehindS(running && found.behindS > BEHIND_S + slackS ? Math.round(found.behindS) : 0);
    }, 250);
    return () => clearInterval(timer);
  }, [running, main?.rate_hz]);

  useEffect(() => {
    if (!rowS) return;
    const fine = rowS * (main?.rate_hz ?? 0) < 16;
    const history_s = fine ? Math.min(rawS, windowS + 2) : filters ? rawS : SERVER_KEEPS_S;
    const socket = new RigSocket(
      rig.id,
      { ...wanted, ...filters, history_s, row_s: rowS },
      {
        ...recent.listener(filters),
        news: () => news.current(),
        connected(open) {
          setConnection(open ? "open" : "lost");
          if (!open) news.current();
        },
      },
    );
    return () => socket.close();
  }, [JSON.stringify([wanted, rowS, filters])]);

  // The screen's envelopes cannot be zoomed into, so a pause fetches the last seconds' samples.
  useEffect(() => {
    const source = paused?.source;
    if (!source || !main || !names.length) return;
    const detail = new Recent();
    const listener = detail.listener(filters);
    const socket: RigSocket = new RigSocket(
      rig.id,
      { streams: main.name, channels: wanted.channels, ...filters, history_s: rawS },
      {
        ...listener,
        rows(...rows) {
          if (detail.acquisition !== source.acquisition) return socket.close();
          listener.rows?.(...rows);
          source.detail = detail;
          source.version++;
          if (detail.headS >= source.headS) socket.close();
        },
      },
    );
    const timer = setTimeout(() => socket.close(), DETAIL_MS);
    return () => {
      clearTimeout(timer);
      socket.close();
    };
  }, [paused?.source]);

  const moving = (): Span => {
    const stopS = Math.max(recent.presentS(), display.windowS);
    return { startS: stopS - display.windowS, stopS };
  };
  const hold = (span: Span) =>
    setPaused((before) => {
      const source = before?.source ?? recent.copy();
      const bounds = {
        startS: Math.min(source.tailS, source.headS - display.windowS),
        // Past the end too, so that the newest event can be put in the middle and zoomed into.
        stopS: Math.max(source.headS + lengthOf(span) / 2, display.windowS),
      };
      return {
        source,
        span: within(span, { ...bounds, startS: Math.max(0, bounds.startS) }, 10 / (main?.rate_hz ?? 1000)),
      };
    });

  return {
    display,
    /** Those of the display's filters that are applied. */
    filters: chosen,
    lanes,
    recent,
    connection,
    setWidth,
    paused: paused !== null,
    source: paused?.source ?? recent,
    caption: captionOf(rig.name, rig.simulated),
    /** Whether what comes in is of the present. */
    current: connection === "open" && running && !quiet,
    behindS,
    span: (): Span => paused?.span ?? moving(),
    togglePause: () => (paused ? setPaused(null) : hold(moving())),
    show(span: Span, zooming: boolean) {
      if (zooming && !paused) change({ windowS: clamp(lengthOf(span), SHORTEST_LIVE_S, KEPT_S) });
      else hold(span);
    },
    change(changes: Partial<Display>) {
      // What was paused has neither the new channels nor the new filters.
      if (changes.filters || changes.page !== undefined || (changes.picks && some)) setPaused(null);
      change(changes);
    },
  };
}
