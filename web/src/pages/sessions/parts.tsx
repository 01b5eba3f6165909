// A session's hours or days, each of which can be downloaded as soon as it is over.
import { useState } from "preact/hooks";
import { api, url } from "../../api/client";
import { useQuery } from "../../api/query";
import type { SessionDetail } from "../../api/types";
import { clock } from "../../lib/time";
import { Loaded, Pager, Table } from "../../ui/parts";

const PAGE = 6;
const GROWING_MS = 10_000;

interface Props {
  session: SessionDetail;
  split: "hour" | "day";
  /** The format, streams and channels, as the export route takes them. */
  choice: object;
}

export function Parts({ session: { id, state }, split, choice }: Props) {
  const [offset, setOffset] = useState(0);
  const query = useQuery(
    () => api("get", "/sessions/{id}/parts", { id, split, offset, limit: PAGE }),
    [offset],
    state === "recording" ? GROWING_MS : 0,
  );
  return (
    <Loaded query={query}>
      {(page) => (
        <div>
          <Table csv={false} label="Parts" head={[split === "hour" ? "Hour" : "Day", "From", ""]}>
            {page.items.map(({ name, start_s, finished }) => (
              <tr key={name}>
                <td>{name}</td>
                <td class="muted">{clock(start_s)}</td>
                <td>
                  {finished ? (
                    <a
                      href={url("/sessions/{id}/export", { id, ...choice, split, part: name })}
                      aria-label={`Download ${name}`}
                      download
                    >
                      Download
                    </a>
                  ) : (
                    <span class="muted">Still recording</span>
                  )}
                </td>
              </tr>
            ))}
          </Table>
          <Pager page={page} onChange={setOffset} />
        </div>
      )}
    </Loaded>
  );
}
