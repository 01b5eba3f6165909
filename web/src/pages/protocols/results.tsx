// A run's results table, and a plot of any of its columns.

import { useState } from "preact/hooks";
import { url } from "../../api/client";
import type { Schemas } from "../../api/types";
import { pairOf, plainly, titleOf } from "../../lib/names";
import { link } from "../../lib/router";
import { clock } from "../../lib/time";
import { quantity } from "../../lib/units";
import { Bars } from "../../plot/bars";
import { Chart } from "../../plot/chart";
import { TimeChoice } from "../../plot/timing";
import { Choice } from "../../ui/form";
import { Icon } from "../../ui/icons";
import { Card, Table } from "../../ui/parts";
import { scaled, TIME } from "../sessions/analyses/outcome";

type Found = Schemas["Results"];
type Row = Found["rows"][number];
type Column = Schemas["Column"];

const FIXED = ["name", "time_s", "duration_s", "session", "note"];
const MOST_BARS = 24;
/** A value measured on several channels has a column for each: "rms.ch0", "rms.ch1". */
const familyOf = ({ name }: Column) => name.replace(/\.[^.]*$/, "");

/** A measured value shows its own unit, with a prefix, so only a swept setting has one in its heading. */
const headIn = (columns: Column[]) => (name: string) =>
  columns.some((each) => each.name === name && !each.unit && !FIXED.includes(name))
    ? titleOf(name)
    : pairOf(name, null)[0];

function Plot({ results: { columns, rows }, caption }: { results: Found; caption: string }) {
  const headOf = headIn(columns);
  const numeric = columns.filter(
    ({ name }) => !FIXED.includes(name) && rows.some((row) => typeof row[name] === "number"),
  );
  const [measured, swept] = [numeric.filter(({ unit }) => unit), numeric.filter(({ unit }) => !unit)];
  // A single row has nothing to be plotted against, so its values of one unit stand side by side.
  const keyOf = (column: Column) =>
    rows.length === 1
      ? `values in ${column.unit}`
      : measured
            .filter((other) => familyOf(other) === familyOf(column))
            .every(({ unit }) => unit === column.unit)
        ? familyOf(column)
        : column.name;
  const [chosen, setChosen] = useState({ up: "", across: "" });
  if (!measured.length) return null;
  const fullest = measured.reduce((best, each) => (filled(rows, each) > filled(rows, best) ? each : best));
  const up = measured.some((each) => keyOf(each) === chosen.up) ? chosen.up : keyOf(fullest);
  const shown = measured.filter((each) => keyOf(each) === up);
  const { unit } = shown[0]!;
  const having = rows.filter((row) => shown.some(({ name }) => typeof row[name] === "number"));
  const few = having.length * shown.length <= MOST_BARS;
  const named = new Set(having.map((row) => row.name)).size === having.length;
  const acrosses = [
    ...swept.map(({ name }) => name),
    ...(few && named ? ["name", "time_s"] : ["time_s", ...(few ? ["name"] : [])]),
  ];
  const across = acrosses.includes(chosen.across) ? chosen.across : acrosses[0]!;

  const ordered = having
    .filter((row) => typeof row[across] === "number")
    .sort((a, b) => Number(a[across]) - Number(b[across]));
  const lines = scaled(
    shown.map(({ name }) => headOf(name)),
    shown.map(({ name }) => ordered.map((row) => row[name] as number | null)),
    unit,
  );
  const bars = having.flatMap((row, at) =>
    shown.flatMap(({ name }) => {
      const value = row[name];
      const label = (
        rows.length === 1
          ? [headOf(name)]
          : [row.name ?? `Row ${at + 1}`, shown.length > 1 && titleOf(name.slice(up.length + 1))]
      )
        .filter(Boolean)
        .join(": ");
      return typeof value === "number" ? [{ name: label, value, text: quantity(value, unit) }] : [];
    }),
  );
  return (
    <div
      class="analysis result-plot"
      style={across === "name" ? { height: `${Math.min(420, 76 + 32 * bars.length)}px` } : undefined}
    >
      <div class="toolbar">
        <Choice
          label="Plot"
          value={up}
          options={[...new Set(measured.map(keyOf))].map((name) => [name, headOf(name)])}
          onChange={(up) => setChosen({ ...chosen, up })}
        />
        <Choice
          label="Against"
          value={across}
          options={acrosses.map((name) => [name, headOf(name)])}
          onChange={(across) => setChosen({ ...chosen, across })}
        />
        {across === "time_s" && <TimeChoice />}
      </div>
      {across === "name" ? (
        <Bars label={`Plot of ${headOf(up)}`} caption={caption} bars={bars} />
      ) : (
        <Chart
          label={`Plot of ${headOf(up)} against ${headOf(across)}`}
          caption={caption}
          x={ordered.map((row) => Number(row[across]))}
          series={lines.series.map((each) => ({ ...each, draw: ordered.length > 100 ? "line" : "both" }))}
          across={across === "time_s" ? TIME : { title: headOf(across) }}
          up={{ title: lines.unit ? `${headOf(up)} (${lines.unit})` : headOf(up) }}
        />
      )}
    </div>
  );
}

const filled = (rows: Row[], { name }: Column) => rows.filter((row) => row[name] != null).length;

function cell(row: Row, { name, unit }: Column) {
  const value = row[name];
  if (value == null) return null;
  if (name === "session") return <a href={link(["sessions", String(value)])}>Open</a>;
  if (name === "time_s") return clock(Number(value), 1);
  if (name === "note") return plainly(String(value));
  return typeof value === "number" ? quantity(value, unit, unit ? 4 : 9) : value;
}

export function Results({ id, results, caption }: { id: string; results: Found; caption: string }) {
  const { rows, total } = results;
  const columns = results.columns.filter((column) => filled(rows, column));
  const headOf = headIn(columns);
  const isNumber = ({ name }: Column) => rows.some((row) => typeof row[name] === "number");
  const csv = (
    <a class="button" href={url("/runs/{id}/results.csv", { id })} download>
      <Icon name="download" />
      Download CSV
    </a>
  );
  return (
    <Card title="Results" actions={csv} flush>
      <Plot results={results} caption={caption} />
      <Table
        csv={false}
        label="Results"
        head={columns.map((column) => `${isNumber(column) ? "#" : ""}${headOf(column.name)}`)}
      >
        {rows.map((row, at) => (
          <tr key={at}>
            {columns.map((column) => (
              <td
                key={column.name}
                class={isNumber(column) ? "number" : column.name === "note" ? "wraps" : ""}
              >
                {cell(row, column)}
              </td>
            ))}
          </tr>
        ))}
      </Table>
      {total > rows.length && (
        <p class="pager muted">
          The first {rows.length} of {total} rows. The CSV file has them all.
        </p>
      )}
    </Card>
  );
}
