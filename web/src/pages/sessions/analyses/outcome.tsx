// What every analysis has in common.
import type { ComponentChildren } from "preact";
import type { Channel, StoredStream } from "../../../api/types";
import type { Cell } from "../../../lib/csv";
import { prefixFor } from "../../../lib/units";
import type { Series } from "../../../plot/chart";
import { labelOf } from "../../../plot/names";

export interface Asked {
  /** The session, stream, span, channels and filters, as the routes take them, and the signal that cancels. */
  part: {
    id: string;
    stream: string;
    start_s: number;
    stop_s: number;
    channels: string[];
    signal: AbortSignal;
  };
  number(name: string): number;
  text(name: string): string;
  /** What to call the events that were chosen by their label. */
  around(): string;
  caption: string;
  /** The stream of electrode currents, if the session has one. */
  chemical: string | undefined;
}

export interface Outcome {
  summary: string;
  plots: ComponentChildren;
  /** The reply's: what was left out or is in doubt. */
  notices: string[];
  /** Numbers are in their column's unit. One in a `moment` column is a time in the session, and leads there. */
  table?: { columns: { title: string; unit?: string; moment?: boolean }[]; rows: Cell[][]; narrow?: boolean };
}

export interface Parameter {
  name: string;
  label: string;
  unit?: string;
  /** Empty, with no `options`, leaves it to the lab. */
  initial: string | number;
  /** What the empty field says. */
  hint?: string;
  /** "labels" offers the labels of the session's events. */
  options?: string[] | "labels";
  /** It takes any text, and not only a number. */
  free?: boolean;
}

export interface Analysis {
  title: string;
  parameters: Parameter[];
  /** The streams that it can read, the likeliest first. With none, it is not offered. */
  streams(all: StoredStream[]): StoredStream[];
  oneChannel?: boolean;
  run(asked: Asked): Promise<Outcome>;
}

export const BAND: Parameter[] = [
  { name: "low_hz", label: "From", unit: "Hz", initial: 8 },
  { name: "high_hz", label: "To", unit: "Hz", initial: 13 },
];

const OWN_STIMULI = "The rig's stimuli";
export const BLANK: Parameter = {
  name: "blank_label",
  label: "Blank",
  initial: OWN_STIMULI,
  options: "labels",
};
export const blanking = (text: Asked["text"]) => ({
  blank_label: text("blank_label") === OWN_STIMULI ? null : text("blank_label"),
});

export const currents = (all: StoredStream[]): StoredStream[] =>
  all.filter(({ channels }) => channels[0]?.unit === "A");
export const faster = (rateHz: number) => (all: StoredStream[]) =>
  all.filter(({ rate_hz }) => rate_hz >= rateHz);
export const root = (row: (number | null)[]): (number | null)[] =>
  row.map((value) => value && Math.sqrt(value));

/** Rows in the prefixed unit that suits the largest of them. */
export function scaled(
  names: string[],
  rows: (number | null)[][],
  unit: string,
): { series: Series[]; unit: string } {
  const largest = rows.reduce(
    (most, row) => row.reduce<number>((more, value) => Math.max(more, Math.abs(value ?? 0)), most),
    0,
  );
  const shown = prefixFor(largest, unit);
  const series = rows.map((row, at) => ({
    name: names[at]!,
    values: row.map((value) => value && value / shown.factor),
  }));
  return { series, unit: shown.unit };
}

export const namesOf = (channels: Channel[]): string[] => channels.map(({ name }) => labelOf(null, name));
export const TIME = { title: "Time", scale: "clock" } as const;
