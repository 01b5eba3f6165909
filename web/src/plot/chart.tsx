import { useLayoutEffect, useRef } from "preact/hooks";
import uPlot from "uplot";
import { useStore } from "../lib/store";
import { theme } from "../lib/theme";
import { number } from "../lib/units";
import { decimalsFor, drawDark, tickText, timeStep, timeTicks } from "./axes";
import { ink } from "./ink";
import { redraw, type Ticks } from "./redraw";
import { type Figure, SaveFigure } from "./saving";
import { daytime, position } from "./timing";

export interface Series {
  name: string;
  values: ArrayLike<number | null>;
  /** "steps" holds each value until the next `x`, as a histogram's outline does. */
  draw?: "line" | "points" | "both" | "steps";
  /** A bound of the first series, in a paler form of its colour. */
  faint?: boolean;
}

export interface Axis {
  title: string;
  /** "clock" shows seconds as a recording's time. */
  scale?: "linear" | "log" | "clock";
  /** Ranges to shade as the lab's dark hours. A "clock" axis finds its own. */
  dark?: [number, number][];
}

interface Props {
  label: string;
  caption: string;
  /** Rising. */
  x: ArrayLike<number>;
  series: Series[];
  across: Axis;
  up: Axis;
}

const LEGEND_PIXELS = 24;
const DASHES = [[], [6, 3], [2, 3]];

function axis({ title, scale }: Axis, upright: boolean, noted: Ticks): uPlot.Axis {
  const { muted, grid, font } = ink();
  const text = (value: number, step: number) =>
    scale === "clock" ? tickText(value, step) : number(value, 6);
  const day = scale === "clock" && daytime.value;
  const spanOf = ({ scales: { x } }: uPlot) => ({ startS: x!.min ?? 0, stopS: x!.max ?? 1 });
  const stepOf = (plot: uPlot) => timeStep(spanOf(plot), plot.width - 80);
  const name = day ? `Time of day in ${day.lab.time_zone}` : title;
  return {
    ...(day && { splits: (plot) => timeTicks(spanOf(plot), stepOf(plot)) }),
    label: name,
    labelSize: 16,
    labelFont: font,
    font,
    size: upright ? 52 : 22,
    gap: 3,
    space: upright ? 26 : 70,
    stroke: muted,
    grid: { stroke: grid, width: 1 },
    ticks: { stroke: grid, width: 1, size: 4 },
    values(plot, values, _, __, step) {
      const texts = values.map((value) => (value == null ? "" : text(value, day ? stepOf(plot) : step)));
      Object.assign(noted, { title: name, values, texts });
      return texts;
    },
  };
}

/** `density` is how many of the plot's pixels make one of the pen's. */
function shade(pen: CanvasRenderingContext2D, { bbox, scales }: uPlot, across: Axis, density: number): void {
  const span = { startS: scales.x!.min ?? 0, stopS: scales.x!.max ?? 1 };
  const dark = across.scale === "clock" ? daytime.value?.dark(span.startS, span.stopS) : across.dark;
  const [left = 0, top = 0, width = 0, height = 0] = [bbox.left, bbox.top, bbox.width, bbox.height].map(
    (pixels) => pixels / density,
  );
  pen.save();
  drawDark(pen, { left, top, width, height }, span, dark ?? []);
  pen.restore();
}

/** Lines or points, with the values under the pointer in the legend. */
export function Chart({ label, caption, x, series, across, up }: Props) {
  const holder = useRef<HTMLDivElement>(null);
  const plot = useRef<uPlot | null>(null);
  const ticks = useRef([{}, {}] as [Ticks, Ticks]).current;
  const plottable = (value: number | null) =>
    value !== null && Number.isFinite(value) && (up.scale !== "log" || value > 0) ? value : null;
  const data = [
    Array.from(x),
    ...series.map(({ values }) => Array.from(values, plottable)),
  ] as uPlot.AlignedData;
  const strokes = () =>
    series.map(({ name, draw = "line", faint }, index) => ({
      name,
      draw,
      colour: faint ? `${ink().series(0)}60` : ink().series(index),
      width: faint ? 1 : 1.5,
      dash: DASHES[Math.floor(index / 8) % DASHES.length]!,
    }));
  const shape = JSON.stringify([
    useStore(theme),
    useStore(daytime)?.originMs,
    across,
    up,
    series.map(({ name, draw }) => [name, draw]),
  ]);

  useLayoutEffect(() => {
    const element = holder.current!;
    const size = () => ({
      width: element.clientWidth,
      height: Math.max(60, element.clientHeight - LEGEND_PIXELS),
    });
    const value = (_: uPlot, each: number | null) => (each == null ? "–" : number(each, 4));
    const moment = (plot: uPlot, each: number | null) =>
      each == null
        ? "–"
        : position(each, decimalsFor((plot.scales.x!.max! - plot.scales.x!.min! || 1) / 1000));
    const lines = strokes().map(
      ({ name, draw, colour, width, dash }): uPlot.Series => ({
        label: name,
        value,
        stroke: colour,
        width,
        dash,
        points: { show: draw === "points" || draw === "both", size: 7, fill: colour },
        ...(draw === "points" && { paths: () => null }),
        ...(draw === "steps" && { paths: uPlot.paths.stepped!({ align: 1 }) }),
      }),
    );
    const options: uPlot.Options = {
      ...size(),
      padding: [12, 20, 0, 4],
      scales: {
        x: { time: false, distr: across.scale === "log" ? 3 : 1 },
        y: { distr: up.scale === "log" ? 3 : 1 },
      },
      axes: [axis(across, false, ticks[0]), axis(up, true, ticks[1])],
      series: [{ label: across.title, value: across.scale === "clock" ? moment : value }, ...lines],
      hooks: { drawAxes: [(plot) => shade(plot.ctx, plot, across, 1)] },
      cursor: { y: false },
    };
    const made = new uPlot(options, data, element);
    const observer = new ResizeObserver(() => made.setSize(size()));
    observer.observe(element);
    plot.current = made;
    return () => {
      observer.disconnect();
      made.destroy();
    };
  }, [shape]);
  useLayoutEffect(() => plot.current!.setData(data), [x, series]);

  const figure = (): Figure => ({
    width: plot.current!.width,
    height: plot.current!.height,
    caption: `${caption} · ${label}`,
    legend: strokes(),
    draw(pen) {
      shade(pen, plot.current!, across, devicePixelRatio);
      redraw(pen, plot.current!, ticks, strokes());
    },
  });
  return (
    <div class="plot">
      <div class="chart" ref={holder} role="img" aria-label={label} />
      <SaveFigure label={label} figure={figure} />
    </div>
  );
}
