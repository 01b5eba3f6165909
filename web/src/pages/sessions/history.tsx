// A session's gaps, and the settings that it ran with.
import { useState } from "preact/hooks";
import { api } from "../../api/client";
import { useQuery } from "../../api/query";
import type { SessionDetail } from "../../api/types";
import { flatten, shown } from "../../forms/schema";
import { clock, duration } from "../../lib/time";
import { CopyButton } from "../../ui/button";
import { Choice } from "../../ui/form";
import { Pairs } from "../../ui/pairs";
import { Empty, Loaded, Pager, Table } from "../../ui/parts";
import type { Review } from "./review";

const PAGE = 100;

export function Gaps({ session, review }: { session: SessionDetail; review: Review }) {
  const names = review.recording.streams.map(({ name }) => name);
  const [{ stream, offset }, setAsked] = useState({ stream: names[0] ?? "", offset: 0 });
  const query = useQuery(
    () => api("get", "/sessions/{id}/gaps", { id: session.id, stream, offset, limit: PAGE }),
    [stream, offset, session.duration_s],
  );
  return (
    <>
      <div class="toolbar">
        <Choice
          label="Stream"
          value={stream}
          options={names.map((name) => [name, name])}
          onChange={(stream) => setAsked({ stream, offset: 0 })}
        />
      </div>
      <Loaded query={query}>
        {(page) =>
          !page.total ? (
            <Empty title="No gaps">Every sample that was due is there.</Empty>
          ) : (
            <>
              <Table label="Gaps" head={["Time", "Length", "#Samples", "Cause"]}>
                {page.items.map((gap) => (
                  <tr key={gap.start}>
                    <td>
                      <button
                        type="button"
                        class="text-button"
                        onClick={() => review.goTo(gap.start_s, gap.duration_s)}
                      >
                        {clock(gap.start_s, 3)}
                      </button>
                    </td>
                    <td>{duration(gap.duration_s)}</td>
                    <td class="number">{gap.length.toLocaleString("en")}</td>
                    <td class="wraps">{gap.cause}</td>
                  </tr>
                ))}
              </Table>
              <Pager page={page} onChange={(offset) => setAsked({ stream, offset })} />
            </>
          )
        }
      </Loaded>
    </>
  );
}

export function SettingsHistory({ session, review }: { session: SessionDetail; review: Review }) {
  const [offset, setOffset] = useState(0);
  // Each row shows what changed, so a later page begins with the row before it.
  const before = offset ? 1 : 0;
  const query = useQuery(
    () =>
      api("get", "/sessions/{id}/settings", {
        id: session.id,
        offset: offset - before,
        limit: PAGE + before,
      }),
    [offset, session.duration_s],
  );
  if (!Object.keys(session.settings).length) return <Empty title="This session has no settings" />;
  return (
    <Loaded query={query}>
      {({ items, total, offset: first }) => (
        <>
          <Table list label="Settings history" head={["From", "Settings", ""]}>
            {items.map(({ time_s, settings }, at) => {
              const earlier = new Map(flatten(items[at - 1]?.settings ?? {}));
              const changed = flatten(settings).filter(
                ([path, value]) => !earlier.has(path) || shown(earlier.get(path)) !== shown(value),
              );
              return (
                (at > 0 || !first) && (
                  <tr key={first + at}>
                    <td>
                      <button type="button" class="text-button" onClick={() => review.goTo(time_s)}>
                        {clock(time_s, 3)}
                      </button>
                    </td>
                    <td class="wraps">
                      <Pairs pairs={changed} />
                    </td>
                    <td class="actions">
                      <CopyButton text={() => JSON.stringify(settings, null, 2)}>Copy all</CopyButton>
                    </td>
                  </tr>
                )
              );
            })}
          </Table>
          <Pager page={{ total, offset, limit: PAGE }} onChange={setOffset} />
        </>
      )}
    </Loaded>
  );
}
