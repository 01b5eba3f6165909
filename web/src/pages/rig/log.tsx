// What has happened on a rig.
import { useState } from "preact/hooks";
import { api } from "../../api/client";
import { useQuery } from "../../api/query";
import { link } from "../../lib/router";
import { exactTime } from "../../lib/time";
import { Choice } from "../../ui/form";
import { Card, Empty, Loaded, Page, Pager, Table } from "../../ui/parts";
import { Kind } from "../alerts";
import { Days } from "../days";

const SHOWN: Record<string, string[]> = {
  Everything: [],
  Faults:
    "interrupted resumed cut_off silent offline recovered link_loss clipping missed low_disk low_quota".split(
      " ",
    ),
  Sessions: ["recording", "recorded", "cut_off", "run_ended"],
  "Hand-overs": ["taken", "left", "run_ended"],
  Rules: ["rules", "rule", "excerpt", "disarmed"],
};

export function RigLogPage({ id }: { id: string }) {
  const [shown, setShown] = useState("Everything");
  const [offset, setOffset] = useState(0);
  const [count, setCount] = useState(7);
  const kind = SHOWN[shown];
  const rig = useQuery(() => api("get", "/rigs/{id}", { id }), []);
  const log = useQuery(
    () => api("get", "/rigs/{id}/log", { id, kind, offset, limit: 50 }),
    [kind, offset],
    5000,
  );
  const days = useQuery(() => api("get", "/rigs/{id}/days", { id, days: count }), [count]);
  const show = (name: string) => {
    setShown(name);
    setOffset(0);
  };
  return (
    <Page
      title={`Log of ${rig.data?.name ?? id}`}
      actions={
        <a class="button" href={link(["rigs", id])}>
          Open the rig
        </a>
      }
    >
      <Card
        flush
        title="Each day"
        actions={
          <Choice
            bare
            label="Days shown"
            value={count}
            options={[7, 31, 92].map((days) => [days, `The last ${days} days`])}
            onChange={(days) => setCount(Number(days))}
          />
        }
      >
        <Days query={days} />
      </Card>
      <Card
        flush
        title="What happened"
        actions={
          <Choice
            bare
            label="Lines shown"
            value={shown}
            options={Object.keys(SHOWN).map((name) => [name, name])}
            onChange={show}
          />
        }
      >
        <Loaded query={log}>
          {(page) =>
            !page.total ? (
              <Empty title="Nothing so far" />
            ) : (
              <>
                <Table list label="Log" head={["When", "Kind", "What"]}>
                  {page.items.map(({ time, kind, message, session }) => (
                    <tr key={time + kind}>
                      <td>{exactTime(time)}</td>
                      <td>
                        <Kind kind={kind} />
                      </td>
                      <td class="wraps">
                        {message} {session && <a href={link(["sessions", session])}>Session</a>}
                      </td>
                    </tr>
                  ))}
                </Table>
                <Pager page={page} onChange={setOffset} />
              </>
            )
          }
        </Loaded>
      </Card>
    </Page>
  );
}
