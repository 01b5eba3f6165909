// A chart as uPlot has laid it out, drawn with any pen. uPlot itself draws only on its own canvas.
import type uPlot from "uplot";
import { ink } from "./ink";

export interface Ticks {
  title: string;
  values: (number | null)[];
  texts: string[];
}

interface Stroke {
  draw: "line" | "points" | "both" | "steps";
  colour: string;
  width: number;
  dash: number[];
}

type Pen = CanvasRenderingContext2D;

export function redraw(pen: Pen, plot: uPlot, [across, up]: [Ticks, Ticks], strokes: Stroke[]): void {
  const { bbox } = plot;
  const [left, top, width, height] = [bbox.left, bbox.top, bbox.width, bbox.height].map(
    (pixels) => pixels / devicePixelRatio,
  ) as [number, number, number, number];
  const xOf = (value: number) => left + plot.valToPos(value, "x");
  const yOf = (value: number) => top + plot.valToPos(value, "y");

  pen.fillStyle = ink().grid;
  for (const value of across.values ?? [])
    if (value !== null) pen.fillRect(xOf(value) - 0.5, top, 1, height + 4);
  for (const value of up.values ?? [])
    if (value !== null) pen.fillRect(left - 4, yOf(value) - 0.5, width + 4, 1);
  pen.fillStyle = ink().muted;
  pen.textAlign = "right";
  for (const [at, text] of (up.texts ?? []).entries())
    pen.fillText(text, left - 7, yOf(up.values[at] ?? NaN));
  pen.textAlign = "center";
  for (const [at, text] of (across.texts ?? []).entries())
    pen.fillText(text, xOf(across.values[at] ?? NaN), top + height + 13);
  pen.fillText(across.title ?? "", left + width / 2, top + height + 29);
  pen.save();
  pen.translate(12, top + height / 2);
  pen.rotate(-Math.PI / 2);
  pen.fillText(up.title ?? "", 0, 0);
  pen.restore();

  pen.beginPath();
  pen.rect(left - 4, top - 4, width + 8, height + 8);
  pen.clip();
  const [xs, ...rows] = plot.data;
  strokes.forEach((stroke, at) => {
    const points = Array.from(rows[at] as ArrayLike<number | null>, (value, index) =>
      value === null ? null : ([xOf(xs[index]!), yOf(value)] as const),
    );
    drawSeries(pen, points, stroke);
  });
}

function drawSeries(pen: Pen, points: (readonly [number, number] | null)[], stroke: Stroke): void {
  const { draw, colour, width, dash } = stroke;
  pen.fillStyle = pen.strokeStyle = colour;
  pen.lineWidth = width;
  pen.lineJoin = "round";
  pen.setLineDash(dash);
  pen.beginPath();
  points.forEach((point, at) => {
    const before = points[at - 1];
    if (!point || draw === "points") return;
    if (before && draw === "steps") pen.lineTo(point[0], before[1]);
    if (before) pen.lineTo(...point);
    else pen.moveTo(...point);
  });
  pen.stroke();
  for (const point of draw === "points" || draw === "both" ? points : []) {
    pen.beginPath();
    if (point) pen.arc(...point, 3.5, 0, 2 * Math.PI);
    pen.fill();
  }
}
