// Any analysis that has no view of its own: a form from its options, and tables and plots from its reply.

import { type Path, request, url } from "../../../api/client";
import type { Channel, Schemas } from "../../../api/types";
import { resolve, type Schema, type Values } from "../../../forms/schema";
import type { Cell } from "../../../lib/csv";
import { titleOf } from "../../../lib/names";
import { number, words } from "../../../lib/units";
import { Chart } from "../../../plot/chart";
import { type Analysis, namesOf, type Outcome, type Parameter, TIME } from "./outcome";

type Row = (number | null)[];
const COMMON = ["stream", "start_s", "stop_s", "channels", "bad_channels", "clipped", "notices"];
const AXES = {
  times_s: TIME,
  frequencies_hz: { title: "Frequency (Hz)" },
  lags_s: { title: "Lag (s)" },
};

const isRow = (value: unknown): value is Row =>
  Array.isArray(value) && value.every((each) => each === null || typeof each === "number");
const isRecords = (value: unknown): value is Values[] =>
  Array.isArray(value) && value.length > 0 && value.every((each) => each?.constructor === Object);
const isPlain = (value: unknown) => value === null || typeof value !== "object";
// The reply does not say which unit a figure has, so small ones cannot take a prefix.
const text = (value: unknown): string =>
  typeof value !== "number"
    ? String(value ?? "")
    : value && Math.abs(value) < 1e-3
      ? value.toExponential(3)
      : number(value, Number.isInteger(value) ? 12 : 4);

function parametersOf(options: Schema): Parameter[] {
  return Object.entries(options.properties ?? {})
    .filter(([name]) => name !== "kind" && name !== "points")
    .map(([name, field]) => {
      const { title, unit, type, enum: choices, default: initial } = resolve(field, options);
      return {
        name,
        label: title ?? words(name),
        unit,
        initial: String(initial ?? ""),
        options: type === "boolean" ? ["false", "true"] : choices?.map(String),
        free: type !== "number" && type !== "integer",
      };
    });
}

function outcomeOf(reply: Values, caption: string): Outcome {
  const names = namesOf(reply.channels as Channel[]);
  const fields = Object.entries(reply).filter(([name]) => !COMMON.includes(name));
  const [axis, across] = Object.entries(AXES).find(([name]) => isRow(reply[name])) ?? [];
  const x = (axis ? reply[axis] : []) as number[];
  const along = (value: unknown): boolean => x.length > 0 && isRow(value) && value.length === x.length;
  const plots = fields.flatMap(([name, value]) => {
    const all: unknown[] = name === axis || !Array.isArray(value) ? [] : along(value) ? [value] : value;
    const rows = all.filter(along) as Row[];
    const series = rows.map((values, at) => ({
      name: along(value) ? titleOf(name) : (names[at] ?? `${at}`),
      values,
    }));
    return across && series.length
      ? [
          <Chart
            key={name}
            label={titleOf(name)}
            caption={caption}
            x={x}
            series={series}
            across={across}
            up={{ title: titleOf(name) }}
          />,
        ]
      : [];
  });
  const byChannel = fields.filter(
    ([, value]) => isRow(value) && !along(value) && value.length === names.length,
  );
  const records = fields.map(([, value]) => value).find(isRecords) ?? [];
  const columns = Object.keys(records[0] ?? {}).filter((key) => isPlain(records[0]![key]));
  return {
    summary: fields
      .filter(([, value]) => isPlain(value))
      .map(([name, value]) => `${titleOf(name)}: ${text(value) || "none"}.`)
      .concat(`The signal is in ${(reply.channels as Channel[])[0]!.unit}.`)
      .join(" "),
    notices: reply.notices as string[],
    plots,
    table: records.length
      ? {
          columns: columns.map((key) => ({
            title: key === "time_s" ? "Time" : titleOf(key),
            moment: key === "time_s",
            unit: typeof records[0]![key] === "number" ? "" : undefined,
          })),
          rows: records.map((each) => columns.map((key) => each[key] as Cell)),
        }
      : {
          columns: [{ title: "Channel" }, ...byChannel.map(([name]) => ({ title: titleOf(name), unit: "" }))],
          rows: byChannel.length
            ? names.map((name, at) => [name, ...byChannel.map(([, row]) => (row as Row)[at])])
            : [],
        },
  };
}

export function generic({ name, options, one_channel }: Schemas["Offered"]): Analysis {
  const parameters = parametersOf(options as Schema);
  return {
    title: words(name.replaceAll("-", "_")),
    parameters,
    streams: (all) => all,
    oneChannel: one_channel,
    async run({ part: { signal, ...part }, text: given, caption }) {
      const values = Object.fromEntries(parameters.map((each) => [each.name, given(each.name)]));
      const reply = await request(url(`/sessions/{id}/analysis/${name}` as Path, { ...part, ...values }), {
        signal,
      });
      return outcomeOf(reply as Values, caption);
    },
  };
}
