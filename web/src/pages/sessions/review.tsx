// A stored recording's traces, from all of it down to one sample.
import { useMemo, useState } from "preact/hooks";
import type { StoredStream } from "../../api/types";
import { useStore } from "../../lib/store";
import { duration } from "../../lib/time";
import { decimalsFor } from "../../plot/axes";
import { lengthOf, type Mark, type Span, within, zoomed } from "../../plot/data";
import { filtering } from "../../plot/filters";
import { lanesOf } from "../../plot/lanes";
import { Scope } from "../../plot/scope";
import { daytime, position } from "../../plot/timing";
import { ChannelTool, describeFilters, FilterTool } from "../../plot/tools";
import { Button } from "../../ui/button";
import { Choice } from "../../ui/form";
import { Empty } from "../../ui/parts";
import { Overview } from "./overview";
import { type Recording, useStored } from "./stored";
import { useView } from "./view";

const FEWEST_SAMPLES = 8;

export type Review = ReturnType<typeof useReview>;

/** `montages` are streams too. The one that is chosen is shown first, in place of the main stream. */
export function useReview(recorded: Recording, caption: string, montages: StoredStream[] = []) {
  const [view, change] = useView();
  const montage = montages.find(({ name }) => name === view.montage);
  const recording = montage ? { ...recorded, streams: [montage, ...recorded.streams.slice(1)] } : recorded;
  const whole = { startS: 0, stopS: recording.durationS || 1 };
  const shortestS = Math.min(whole.stopS, FEWEST_SAMPLES / (recording.streams[0]?.rate_hz ?? 1));
  const span = view.span ? within(view.span, whole, shortestS) : whole;
  const lanes = useMemo(
    () => lanesOf(recording.streams, view.picks, view.page),
    [
      JSON.stringify([
        recording.streams.map(({ name, channels }) => [name, channels]),
        view.picks,
        view.page,
      ]),
    ],
  );
  const show = (wanted: Span) =>
    change({ span: lengthOf(wanted) >= whole.stopS ? null : within(wanted, whole, shortestS) });
  /** Centres on a moment, closer in if the whole recording was shown. */
  const goTo = (timeS: number, lengthS = 0) => {
    const half = Math.max(0.6 * lengthS, (view.span ? lengthOf(span) : Math.min(10, whole.stopS / 2)) / 2);
    show({ startS: timeS + lengthS / 2 - half, stopS: timeS + lengthS / 2 + half });
  };
  return { recording, montages, caption, view, change, span, lanes, show, goTo };
}

export function StoredTraces({
  review,
  marks,
  onPick,
}: {
  review: Review;
  marks: Mark[];
  onPick?(timeS: number): void;
}) {
  const { recording, view, change, span, lanes, show } = review;
  useStore(daytime);
  const [width, setWidth] = useState(0);
  const { source, near, overview, applied, tooLong } = useStored(
    recording,
    lanes,
    span,
    width,
    view.filters,
    marks,
  );
  const filtered = applied ? describeFilters(applied, true) : "";
  const decimals = Math.min(6, decimalsFor(lengthOf(span) / 100));
  const tools = (
    <>
      <span class="joined">
        <Button icon="minus" label="Zoom out" disabled={!view.span} onClick={() => show(zoomed(span, 2))} />
        <Button icon="plus" label="Zoom in" onClick={() => show(zoomed(span, 0.5))} />
        <Button icon="fit" label="Show all" disabled={!view.span} onClick={() => change({ span: null })} />
      </span>
      <ChannelTool
        streams={recording.streams}
        picks={view.picks}
        page={view.page}
        onChange={(picks) => change({ picks })}
        onPage={(page) => change({ page })}
      />
      {review.montages.length > 0 && (
        <Choice
          bare
          label="Montage"
          value={view.montage}
          options={[["", "As recorded"], ...review.montages.map(({ name }) => [name, name] as const)]}
          onChange={(montage) => change({ montage })}
        />
      )}
      {recording.kind === "sessions" && (
        <FilterTool
          filters={view.filters}
          rateHz={recording.streams[0]?.rate_hz ?? 0}
          onChange={(filters) => change({ filters })}
        />
      )}
    </>
  );
  const status = (
    <>
      <span>
        {position(span.startS, decimals)} to {position(span.stopS, decimals)} ({duration(lengthOf(span))})
      </span>
      {near.loading && <span class="loading">Loading…</span>}
      {filtered && !near.loading && <span class="flag">{filtered}</span>}
      {filtering(view.filters) && tooLong && (
        <span class="flag warn">Not filtered: zoom in, since filters read every sample</span>
      )}
    </>
  );
  const failure = near.error && (
    <Empty title="The traces could not be loaded">
      <p>{near.error.message}</p>
      <Button onClick={near.reload}>Try again</Button>
    </Empty>
  );
  return (
    <Scope
      source={source}
      lanes={lanes}
      caption={[review.caption, filtered].filter(Boolean).join(" · ")}
      span={() => span}
      onSpan={show}
      range={view.range}
      onRange={(range) => change({ range })}
      onWidth={setWidth}
      onPick={onPick}
      tools={tools}
      status={status}
      cover={
        failure || (!lanes.length && <Empty title="No channel is shown">Choose some under Channels.</Empty>)
      }
    >
      <Overview
        durationS={recording.durationS || 1}
        span={span}
        strips={overview?.strips}
        gaps={overview?.gaps ?? []}
        marks={marks}
        onSpan={show}
      />
    </Scope>
  );
}
