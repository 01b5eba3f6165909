import { clamp, roundUp } from "../lib/units";
import { lengthOf, type Span } from "./data";
import { ink } from "./ink";
import { daytime, position } from "./timing";

export interface Box {
  left: number;
  top: number;
  width: number;
  height: number;
}

const CLOCK_STEPS_S = [10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10800, 21600, 43200, 86400];

export const decimalsFor = (stepS: number): number => Math.max(0, Math.ceil(-Math.log10(stepS) - 1e-9));

export function ticks(low: number, high: number, step: number): number[] {
  const first = Math.ceil(low / step);
  const count = Math.min(200, Math.floor(high / step) - first + 1);
  return Array.from({ length: count }, (_, index) => (first + index) * step + 0);
}

export function timeStep(span: Span, width: number): number {
  const least = (lengthOf(span) * (lengthOf(span) < (daytime.value ? 10 : 0.05) ? 110 : 80)) / width;
  return least <= 5
    ? roundUp(least)
    : (CLOCK_STEPS_S.find((s) => s >= least) ?? 86400 * roundUp(least / 86400));
}

export const xOf = (box: Box, span: Span, timeS: number): number =>
  box.left + ((timeS - span.startS) / lengthOf(span)) * box.width;

export const timeTicks = (span: Span, stepS: number): number[] =>
  daytime.value?.ticks(Math.max(0, span.startS), span.stopS, stepS) ??
  ticks(Math.max(0, span.startS), span.stopS, stepS);

export const tickText = (timeS: number, stepS: number): string =>
  daytime.value && stepS >= 60 ? daytime.value.brief(timeS) : position(timeS, decimalsFor(stepS));

/** The lab's dark hours: a shade, and a bar along the top as in an actogram. */
export function drawDark(
  pen: CanvasRenderingContext2D,
  box: Box,
  span: Span,
  dark: [number, number][],
): void {
  for (const edges of dark) {
    const [left, right] = edges.map((at) => clamp(xOf(box, span, at), box.left, box.left + box.width));
    pen.fillStyle = `${ink().muted}14`;
    pen.fillRect(left!, box.top, right! - left!, box.height);
    pen.fillStyle = ink().muted;
    pen.fillRect(left!, box.top - 3, right! - left!, 3);
  }
}

/** Grid lines through the box, and times under it. */
export function drawTimeAxis(pen: CanvasRenderingContext2D, box: Box, span: Span): void {
  const step = timeStep(span, box.width);
  drawDark(pen, box, span, daytime.value?.dark(span.startS, span.stopS) ?? []);
  pen.textAlign = "center";
  for (const timeS of timeTicks(span, step)) {
    const x = Math.round(xOf(box, span, timeS));
    pen.fillStyle = ink().grid;
    pen.fillRect(x, box.top, 1, box.height + 3);
    pen.fillStyle = ink().muted;
    pen.fillText(tickText(timeS, step), x, box.top + box.height + 13);
  }
  pen.fillStyle = ink().line;
  pen.fillRect(box.left, box.top + box.height, box.width, 1);
}

/** Text on a patch of colour, centred on `x` as far as the box allows. */
export function drawPill(pen: CanvasRenderingContext2D, box: Box, text: string, x: number, y: number): void {
  const width = pen.measureText(text).width + 12;
  const left = Math.max(box.left, Math.min(x - width / 2, box.left + box.width - width));
  pen.fillStyle = ink().text;
  pen.beginPath();
  pen.roundRect(left, y - 9, width, 18, 4);
  pen.fill();
  pen.fillStyle = ink().surface;
  pen.textAlign = "left";
  pen.fillText(text, left + 6, y + 0.5);
}
