import type { ComponentChildren } from "preact";
import type { Cell } from "../lib/csv";
import { quantity } from "../lib/units";
import { Table } from "./parts";

export interface Column<Row> {
  title: string;
  /** Of a column of numbers, without a prefix: "V", "s", or "" for a count. */
  unit?: string;
  /** What the CSV file has. */
  value(row: Row): Cell;
  /** What the page has, if that is not the value with its unit. */
  show?(row: Row): ComponentChildren;
}

interface Props<Row> {
  label: string;
  /** Says what the data is, in the file's name. */
  caption: string;
  columns: Column<Row>[];
  rows: Row[];
}

const MOST_ROWS = 500;

function shown<Row>({ unit, value, show }: Column<Row>, row: Row): ComponentChildren {
  if (show) return show(row);
  const cell = value(row);
  if (typeof cell !== "number") return String(cell ?? (unit === undefined ? "" : "–"));
  return quantity(cell, unit ?? "", unit ? 3 : Number.isInteger(cell) ? 12 : 5);
}

/** A table of results. The page has the first rows, rounded, and the CSV file has them all, exact. */
export function DataTable<Row>({ label, caption, columns, rows }: Props<Row>) {
  const csv = {
    name: `${caption} · ${label}`,
    note: rows.length > MOST_ROWS ? `The first ${MOST_ROWS} of ${rows.length.toLocaleString("en")} rows` : "",
    rows: () => [
      columns.map(({ title, unit }) => (unit ? `${title} (${unit})` : title)),
      ...rows.map((row) => columns.map((column) => column.value(row))),
    ],
  };
  const head = columns.map(({ title, unit }) => (unit === undefined ? title : `#${title}`));
  return (
    <Table label={label} head={head} csv={csv}>
      {rows.slice(0, MOST_ROWS).map((row, at) => (
        <tr key={at}>
          {columns.map((column) => (
            <td key={column.title} class={column.unit === undefined ? "" : "number"}>
              {shown(column, row)}
            </td>
          ))}
        </tr>
      ))}
    </Table>
  );
}
