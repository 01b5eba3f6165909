// What an import found in a file beside its samples: gaps, assumptions and the rows that it left out.

import type { ComponentChildren } from "preact";
import type { FileDetail } from "../../api/types";
import { plainly } from "../../lib/names";
import { quantity } from "../../lib/units";
import { Table } from "../../ui/parts";

function Fold(props: {
  title: string;
  total: number;
  shown: number;
  open?: boolean;
  children: ComponentChildren;
}) {
  const { title, total, shown, open, children } = props;
  if (!total) return null;
  return (
    <details class="findings" open={open}>
      <summary>
        {title} <span class="muted">{total.toLocaleString("en")}</span>
      </summary>
      {children}
      {shown < total && <p class="help">These are the first {shown.toLocaleString("en")}.</p>}
    </details>
  );
}

export function Findings({ preview }: { preview: NonNullable<FileDetail["preview"]> }) {
  const { assumptions, gaps, skipped_rows: rows } = preview;
  const isOneStream = preview.found_streams.length === 1;
  return (
    <>
      <Fold title="Assumptions" total={assumptions.length} shown={assumptions.length} open>
        <ul>
          {assumptions.map(({ message }) => (
            <li key={message}>{plainly(message)}</li>
          ))}
        </ul>
      </Fold>
      <Fold title="Gaps" total={preview.n_gaps} shown={gaps.length}>
        <Table label="Gaps" head={["#At", "#Length", "Cause"]}>
          {gaps.map((gap) => (
            <tr key={gap}>
              <td class="number">{quantity(gap.start_s, "s", 6)}</td>
              <td class="number">{quantity(gap.duration_s, "s", 4)}</td>
              <td class="wraps">{isOneStream ? gap.cause : `${gap.stream}: ${gap.cause}`}</td>
            </tr>
          ))}
        </Table>
      </Fold>
      <Fold title="Rows left out" total={preview.n_skipped_rows} shown={rows.length}>
        <Table label="Rows left out" head={["#Line", "Text"]}>
          {rows.map(({ line, reason, text }) => (
            <tr key={line}>
              <td class="number">{line}</td>
              <td class="wraps">
                <code>{text}</code> <span class="muted">{reason}</span>
              </td>
            </tr>
          ))}
        </Table>
      </Fold>
    </>
  );
}
