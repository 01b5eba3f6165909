// Stacked traces on one time axis, with their gaps, events, scale bars and cursor.
import { eventName } from "../lib/names";
import { duration } from "../lib/time";
import { clamp, quantity, roundDown, roundUp } from "../lib/units";
import { type Box, decimalsFor, drawPill, drawTimeAxis, ticks, xOf } from "./axes";
import { Columns } from "./columns";
import { type Gap, type Lane, lengthOf, type Mark, type Source, type Span, touches } from "./data";
import { fitted, ink } from "./ink";
import { isSlow } from "./lanes";
import { drawBand, drawClipping, drawLine } from "./lines";
import { isBad, labelOf, shownName } from "./names";
import { Scales } from "./scales";
import { position } from "./timing";
import { Trace } from "./trace";

export interface Scene {
  source: Source;
  lanes: readonly Lane[];
  span: Span;
  /** The first group's range, if the user fixed it. */
  range: number | null;
  /** Positions across the plot, from 0 to 1. */
  cursor: number | null;
  selection: [number, number] | null;
}

/** What the picture shows, in words. */
export interface Summary {
  gaps: Gap[];
  clipping: string[];
  readout: string;
}

interface Row {
  lane: Lane;
  trace: Trace;
  top: number;
  height: number;
}

type Pen = CanvasRenderingContext2D;
const NARROW = 560;
const CLOSE_UP_S = 2;
const TALL = 96;
const GREY = 7;

export function boxFor(width: number, height: number): Box {
  const [left, right] = width < NARROW ? [58, 22] : [112, 66];
  return { left, top: 22, width: Math.max(1, width - left - right), height: Math.max(1, height - 46) };
}

export class Painter {
  readonly scales = new Scales();
  private traces: Trace[] = [];
  private columns = new Columns();

  paint(pen: Pen, width: number, height: number, scene: Scene): Summary {
    const box = boxFor(width, height);
    const rows = this.arrange(scene, box);
    drawTimeAxis(pen, box, scene.span);
    for (const row of rows) this.drawLevels(pen, box, row);

    pen.save();
    pen.beginPath();
    pen.rect(box.left, 0, box.width, box.top + box.height);
    pen.clip();
    const gaps = runs(rows, "stream").flatMap((run) => drawGaps(pen, box, scene, run));
    drawMarks(pen, box, scene.span, scene.source.marks);
    this.columns.begin(box);
    for (const run of runs(rows, "group")) this.drawGroup(pen, box, run);
    this.columns.finish(pen);
    pen.fillStyle = ink().bad;
    const clipping = rows
      .filter((row) => drawClipping(pen, row.trace, box.left, row.top + 1))
      .map(({ lane }) => lane.name);
    pen.restore();

    for (const run of runs(rows, "group")) this.drawScaleBar(pen, box, run, width < NARROW);
    const values = rows.map((row) =>
      this.drawName(pen, box, row, scene.cursor, clipping.includes(row.lane.name)),
    );
    const time = drawCursor(pen, box, scene, rows[0]?.trace);
    const main = scene.source.gaps(scene.lanes[0]?.stream ?? "");
    return {
      gaps: gaps.some((gap) => main.includes(gap)) ? gaps.filter((gap) => main.includes(gap)) : gaps,
      clipping,
      readout: time && [time, ...values.slice(0, 3)].join(" · "),
    };
  }

  private arrange({ lanes, source, span, range }: Scene, box: Box): Row[] {
    // Beside many electrodes, a lane of another kind gets more room than one of them.
    const firsts = lanes.filter((lane) => lane.group === lanes[0]!.group).length;
    const weight = (lane: Lane) => (lane.group === lanes[0]!.group ? 1 : Math.max(0.75, firsts / 5));
    const unit = box.height / lanes.reduce((sum, lane) => sum + weight(lane), 0);
    let top = box.top;
    const rows = lanes.map((lane, index) => {
      this.traces[index] ??= new Trace();
      const row = { lane, trace: this.traces[index], top, height: unit * weight(lane) };
      row.trace.collect(source.strips(lane.stream, span), lane.name, span, box.width);
      top += row.height;
      return row;
    });
    this.scales.fit(lanes, this.traces, range, lengthOf(span) < CLOSE_UP_S);
    return rows;
  }

  private drawGroup(pen: Pen, box: Box, rows: Row[]): void {
    const [top, bottom] = extent(rows);
    pen.fillStyle = ink().line;
    pen.fillRect(box.left, Math.round(top), box.width, 1);
    pen.save();
    pen.beginPath();
    pen.rect(box.left, top, box.width, bottom - top);
    pen.clip();
    for (const { lane, trace, ...row } of rows) {
      const perUnit = row.height / this.scales.range(lane);
      const zero = row.top + row.height / 2 + this.scales.centre(lane) * perUnit;
      const place = { left: box.left, zero, perUnit, top, bottom };
      if (trace.sparse) drawLine(pen, trace, place, colourOf(lane));
      else drawBand(this.columns, trace, place, colourOf(lane));
    }
    pen.restore();
  }

  /** In a lane that has room for them, under its name. */
  private drawLevels(pen: Pen, box: Box, { lane, trace, top, height }: Row): void {
    if (height < TALL || !trace.count) return;
    const [range, centre] = [this.scales.range(lane), this.scales.centre(lane)];
    const perUnit = height / range;
    pen.textAlign = "right";
    for (const level of ticks(
      centre - range / 2 + 7 / perUnit,
      centre + range / 2 - 4 / perUnit,
      roundUp(28 / perUnit),
    )) {
      const y = Math.round(top + height / 2 - (level - centre) * perUnit);
      pen.fillStyle = ink().grid;
      pen.fillRect(box.left - 3, y, box.width + 3, 1);
      pen.fillStyle = ink().muted;
      if (y > top + 36)
        pen.fillText(level ? quantity(level, lane.unit, 6) : "0", box.left - 6, y, box.left - 12);
    }
  }

  private drawScaleBar(pen: Pen, box: Box, rows: Row[], narrow: boolean): void {
    const { lane, height } = rows[0]!;
    if (!rows.some((row) => row.trace.count)) return;
    const [top, bottom] = extent(rows);
    const perUnit = height / this.scales.range(lane);
    const size = roundDown(Math.min(70, (bottom - top) * 0.7) / perUnit);
    const [x, y] = [box.left + box.width + (narrow ? 3 : 7), (top + bottom) / 2];
    pen.fillStyle = ink().text;
    pen.fillRect(x, y - (size * perUnit) / 2, 2, size * perUnit);
    pen.save();
    pen.translate(x + (narrow ? 11 : 7), y);
    pen.rotate(narrow ? -Math.PI / 2 : 0);
    pen.textAlign = narrow ? "center" : "left";
    pen.fillText(quantity(size, lane.unit), 0, 0);
    pen.restore();
  }

  /** Gives the lane's name and its value under the cursor. */
  private drawName(pen: Pen, box: Box, row: Row, cursor: number | null, clips: boolean): string {
    const { lane, trace, height } = row;
    // With no cursor, a slow signal with no room for levels shows its last value.
    const resting = cursor === null && height < TALL && isSlow(lane);
    const point = resting ? trace.count - 1 : cursor === null ? -1 : trace.pointAt(cursor * box.width);
    const level = (trace.low[point]! + trace.high[point]!) / 2;
    // As many digits as tell apart what the lane's height shows.
    const digits = clamp(Math.ceil(Math.log10(Math.abs(level) / this.scales.range(lane))) + 3, 3, 7);
    const value = point >= 0 ? quantity(level, lane.unit, resting ? 3 : digits) : cursor === null ? "" : "–";
    const [middle, stacked] = [row.top + (height >= TALL ? 18 : height / 2), height >= 30];
    const y = height >= TALL || (stacked && value) ? middle - 7 : middle;
    pen.textAlign = "left";
    pen.fillStyle = colourOf(lane);
    pen.fillRect(0, row.top + 2, 3, Math.max(1, height - 4));
    pen.fillStyle = clips ? ink().bad : ink().text;
    const beside = !stacked && value && box.left > 100;
    const name = shownName(lane.stream, lane.name);
    // Where lanes are too thin for a name each, every second or third has one.
    const named = Math.round((row.top - box.top) / height) % Math.ceil(11 / height) === 0;
    if (named) pen.fillText(fitted(pen, name, box.left - (beside ? 68 : 12)), 9, y);
    pen.fillStyle = ink().muted;
    if (stacked) pen.fillText(value, 9, middle + 7, box.left - 12);
    else if (beside && named) pen.fillText(value, box.left - 56, middle, 54);
    return `${labelOf(lane.stream, lane.name)} ${value}`;
  }
}

/** Neighbouring rows that have the same stream or group. */
function runs(rows: Row[], by: "stream" | "group"): Row[][] {
  const found: Row[][] = [];
  for (const row of rows) {
    if (found.at(-1)?.[0]?.lane[by] === row.lane[by]) found.at(-1)!.push(row);
    else found.push([row]);
  }
  return found;
}

const colourOf = (lane: Lane) => ink().series(isBad(lane.stream, lane.name) ? GREY : lane.colour);

const extent = (rows: Row[]): [number, number] => [rows[0]!.top, rows.at(-1)!.top + rows.at(-1)!.height];

function drawGaps(pen: Pen, box: Box, { source, span }: Scene, rows: Row[]): Gap[] {
  const [top, bottom] = extent(rows);
  const gaps = source.gaps(rows[0]!.lane.stream).filter((gap) => touches(gap, span));
  pen.textAlign = "center";
  for (const gap of gaps) {
    const left = Math.max(box.left, xOf(box, span, gap.startS));
    const width = Math.max(1, Math.min(box.left + box.width, xOf(box, span, gap.stopS)) - left);
    pen.fillStyle = ink().gap;
    pen.fillRect(left, top, width, bottom - top);
    pen.fillStyle = ink().warn;
    pen.fillRect(left, bottom - 2, width, 2);
    if (width > 70) pen.fillText(fitted(pen, gap.cause, width - 8), left + width / 2, (top + bottom) / 2);
  }
  return gaps;
}

function drawMarks(pen: Pen, box: Box, span: Span, marks: readonly Mark[]): void {
  // People's markers come first when labels compete for room.
  const shown = marks.filter((mark) => touches(mark, span));
  shown.sort((a, b) => Number(b.kind === "marker") - Number(a.kind === "marker"));
  const labelled: [number, number][] = [];
  const drawn = new Set<number>();
  const named = new Set<string>();
  pen.textAlign = "left";
  for (const mark of shown) {
    const x = Math.max(box.left, Math.round(xOf(box, span, mark.startS)));
    if (drawn.has(x)) continue;
    drawn.add(x);
    const [own, truth] = [mark.kind === "marker", mark.kind === "truth"];
    const colour = own ? ink().text : ink().muted;
    pen.fillStyle = `${colour}14`;
    pen.fillRect(x, box.top, Math.min(box.width, xOf(box, span, mark.stopS) - x), truth ? 6 : box.height);
    pen.fillStyle = own ? colour : `${colour}80`;
    pen.fillRect(x, box.top, 1, truth ? 6 : box.height);
    if (labelled.length > 40 || labelled.some(([from, to]) => x >= from && x <= to)) continue;
    const room = Math.min(
      220,
      box.left + box.width - x - 5,
      ...labelled.map(([from]) => (from > x ? from - x - 10 : Infinity)),
    );
    if (room < 24 || (truth && named.has(mark.label))) continue;
    named.add(mark.label);
    pen.fillRect(x, 4, 1, box.top - 4);
    const text = fitted(pen, eventName(mark), room);
    labelled.push([x, x + pen.measureText(text).width + 10]);
    pen.fillStyle = colour;
    pen.fillText(text, x + 5, 11);
  }
}

/** Gives the time under the cursor, which goes to the nearest sample once samples can be told apart. */
function drawCursor(pen: Pen, box: Box, { span, cursor, selection }: Scene, trace?: Trace): string {
  const y = box.top + box.height + 13;
  if (selection) {
    const [left, width] = [Math.min(...selection), Math.abs(selection[1] - selection[0])];
    pen.fillStyle = `${ink().accent}2e`;
    pen.fillRect(box.left + left * box.width, box.top, width * box.width, box.height);
    drawPill(pen, box, duration(width * lengthOf(span)), box.left + (left + width / 2) * box.width, y);
    return "";
  }
  if (cursor === null) return "";
  const x = (trace?.sparse ? trace.x[trace.pointAt(cursor * box.width)] : undefined) ?? cursor * box.width;
  const perPixelS = lengthOf(span) / box.width;
  const time = position(span.startS + x * perPixelS, Math.min(6, decimalsFor(perPixelS)));
  pen.fillStyle = ink().accent;
  pen.fillRect(Math.round(box.left + x), box.top, 1, box.height);
  drawPill(pen, box, time, box.left + x, y);
  return time;
}
