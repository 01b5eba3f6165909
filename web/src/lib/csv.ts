export type Cell = string | number | boolean | null | undefined;

function field(cell: Cell): string {
  if (typeof cell === "number") return Number.isFinite(cell) ? String(cell) : "";
  // A spreadsheet takes text that begins like a formula for one.
  const text = String(cell ?? "").replace(/^(?=\s*[=+\-@])/, "'");
  return /[",;\t\r\n]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text;
}

/** Numbers keep every digit, and a missing one is empty. The byte order mark tells Excel that it is UTF-8. */
export const csvOf = (rows: Cell[][]): string =>
  `\ufeff${rows.map((row) => `${row.map(field).join(",")}\r\n`).join("")}`;
