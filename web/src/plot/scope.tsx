import type { ComponentChildren } from "preact";
import { useLayoutEffect, useMemo, useRef, useState } from "preact/hooks";
import { useLatest, useStore } from "../lib/store";
import { theme } from "../lib/theme";
import { duration } from "../lib/time";
import { plural, quantity, roundDown, roundUp } from "../lib/units";
import { Choice } from "../ui/form";
import { FRAME_MS } from "./canvas";
import { type Lane, lengthOf, type Source, type Span } from "./data";
import { type Steered, steer } from "./gestures";
import { penFor } from "./ink";
import { channelNotes, shownName } from "./names";
import { boxFor, Painter, type Summary } from "./painter";
import { type Figure, SaveFigure } from "./saving";
import { daytime, TimeChoice } from "./timing";

const SUMMARY_MS = 200;
const RANGES = [10, 20, 50, 100, 200, 500, 1e3, 2e3, 5e3, 1e4, 1e5, 1e6].map((uv) => uv / 1e6);

interface Props {
  source: Source;
  lanes: readonly Lane[];
  caption: string;
  /** Asked at every frame, so that a live plot moves without rendering. */
  span(): Span;
  onSpan(span: Span, zooming: boolean): void;
  range: number | null;
  onRange(range: number | null): void;
  onWidth(pixels: number): void;
  onPick?(timeS: number): void;
  tools: ComponentChildren;
  status?: ComponentChildren;
  /** Laid over the plot, which is dimmed: why it is not to be taken as current. */
  cover?: ComponentChildren;
  /** Laid over the plot, which stays as it is. */
  overlay?: ComponentChildren;
  children?: ComponentChildren;
}

/** The trace plot, between its toolbar and its status line. */
export function Scope(props: Props) {
  const canvas = useRef<HTMLCanvasElement>(null);
  const latest = useLatest(props);
  const painter = useMemo(() => new Painter(), []);
  const [said, setSaid] = useState({ gaps: "", clipping: "", readout: "" });

  useLayoutEffect(() => {
    const element = canvas.current!;
    let size = { width: 0, height: 0 };
    const plot: Steered = {
      cursor: null,
      selection: null,
      box: () => boxFor(size.width, size.height),
      span: () => latest.current.span(),
      show: (span, zooming) => latest.current.onSpan(span, zooming),
      pick: (timeS) => latest.current.onPick?.(timeS),
      magnify(factor) {
        const { lanes, range, onRange } = latest.current;
        const now = range ?? (lanes[0] ? painter.scales.range(lanes[0]) : 1);
        onRange(Number((factor > 1 ? roundDown(now * 0.99) : roundUp(now * 1.01)).toPrecision(2)));
      },
    };
    const observer = new ResizeObserver(() => {
      size = { width: element.clientWidth, height: element.clientHeight };
      latest.current.onWidth(plot.box().width);
    });
    observer.observe(element);
    const stop = new AbortController();
    steer(element, plot, stop.signal);

    let [drawnAt, saidAt, frame] = [0, 0, 0];
    let drawn: unknown[] = [];
    let summary: Summary | null = null;
    const draw = (now: number) => {
      frame = requestAnimationFrame(draw);
      if (now - drawnAt < FRAME_MS || !size.width) return;
      const { source, lanes, range } = latest.current;
      const [span, { cursor, selection }] = [plot.span(), plot];
      const state = [
        source,
        source.version,
        lanes,
        range,
        span.startS,
        span.stopS,
        cursor,
        selection,
        size,
        theme.value,
        daytime.value,
        channelNotes.value,
      ];
      if (state.some((each, index) => each !== drawn[index])) {
        [drawn, drawnAt] = [state, now];
        summary = painter.paint(penFor(element, size.width, size.height), size.width, size.height, {
          source,
          lanes,
          span,
          range,
          cursor,
          selection,
        });
      }
      if (summary && now - saidAt > SUMMARY_MS) {
        const next = inWords(summary, span);
        setSaid((before) => (JSON.stringify(before) === JSON.stringify(next) ? before : next));
        [summary, saidAt] = [null, now];
      }
    };
    frame = requestAnimationFrame(draw);
    return () => {
      cancelAnimationFrame(frame);
      observer.disconnect();
      stop.abort();
    };
  }, []);

  useStore(channelNotes);
  const day = useStore(daytime);
  const { lanes, range } = props;
  const unit = lanes[0]?.unit ?? "V";
  const ranges = [...new Set([...(unit === "V" ? RANGES : []), ...(range ? [range] : [])])].sort(
    (a, b) => a - b,
  );
  const figure = (): Figure => ({
    width: canvas.current!.clientWidth,
    height: canvas.current!.clientHeight,
    caption: props.caption,
    draw: (pen, width, height) =>
      painter.paint(pen, width, height, { ...props, span: props.span(), cursor: null, selection: null }),
  });
  return (
    <section class="scope" aria-label="Traces">
      <div class="toolbar">
        {props.tools}
        <Choice
          label="Range"
          value={range ?? ""}
          options={[["", "Auto"], ...ranges.map((each) => [each, quantity(each, unit)] as const)]}
          onChange={(value) => props.onRange(Number(value) || null)}
        />
        <TimeChoice />
        <span class="spacer" />
        <SaveFigure look="quiet" label="Traces" figure={figure} />
      </div>
      <div class={`plot ${props.cover ? "covered" : ""}`}>
        <canvas
          ref={canvas}
          tabIndex={0}
          role="img"
          aria-label={`Traces of ${lanes.map((lane) => shownName(lane.stream, lane.name)).join(", ") || "no channel"}. Arrow keys move and scale them; plus and minus zoom.`}
        />
        {props.overlay}
        {props.cover && <div class="cover">{props.cover}</div>}
      </div>
      {props.children}
      <div class="status-line">
        {props.status}
        {day && (
          <span>
            {day.date(props.span().startS)} in {day.lab.time_zone}; dark hours are shaded
          </span>
        )}
        {said.gaps && <span class="flag warn">{said.gaps}</span>}
        {said.clipping && <span class="flag bad">{said.clipping}</span>}
        <span class="spacer" />
        <span class="readout">{said.readout}</span>
      </div>
    </section>
  );
}

function inWords({ gaps, clipping, readout }: Summary, span: Span) {
  const seen = gaps.map((gap) => ({
    startS: Math.max(gap.startS, span.startS),
    stopS: Math.min(gap.stopS, span.stopS),
  }));
  const missing = duration(Number(seen.reduce((sum, gap) => sum + lengthOf(gap), 0).toPrecision(2)));
  const causes = [...new Set(gaps.map((gap) => gap.cause))].slice(0, 2).join(", ");
  const clipped = clipping.length > 4 ? plural(clipping.length, "channel") : clipping.join(", ");
  return {
    gaps: gaps.length ? `${plural(gaps.length, "gap")} in view, ${missing} missing (${causes})` : "",
    clipping: clipped && `Clipping on ${clipped}`,
    readout,
  };
}
