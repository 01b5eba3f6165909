import { useState } from "preact/hooks";
import { api } from "../../api/client";
import { useQuery } from "../../api/query";
import { flatten } from "../../forms/schema";
import { titleOf } from "../../lib/names";
import { useSettled } from "../../lib/store";
import { dateTime, exactTime } from "../../lib/time";
import { Pairs } from "../../ui/pairs";
import { Card, Empty, Loaded, Pager, Table } from "../../ui/parts";

const FILTERS = { user: "Account", action: "Action, such as lease", target: "Target, such as a rig" };

/** The log keeps a booking's times in UTC. */
const onThisClock = (value: unknown): unknown =>
  typeof value === "string" && /^\d{4}-\d\d-\d\d \d\d:\d\d UTC$/.test(value)
    ? dateTime(value.replace(" ", "T").replace(" UTC", "Z"))
    : value;

/** An action as it is shown, such as "Sign in fail", as the log names it. */
const asLogged = (action: string): string =>
  action
    .toLowerCase()
    .replace(/(sign|no) (?=[is])/, "$1_")
    .replace(" ", ".");

export function Audit() {
  const [typed, setTyped] = useState({ user: "", action: "", target: "" });
  const [offset, setOffset] = useState(0);
  const filters = useSettled(typed, 250);
  const query = useQuery(
    () => api("get", "/audit", { ...filters, action: asLogged(filters.action), offset, limit: 50 }),
    [filters, offset],
    10_000,
  );
  const type = (name: string, value: string) => {
    setTyped({ ...typed, [name]: value.trim() });
    setOffset(0);
  };
  return (
    <Card flush>
      <div class="toolbar">
        {Object.entries(FILTERS).map(([name, label]) => (
          <input
            key={name}
            type="search"
            aria-label={label}
            placeholder={label}
            onInput={(event) => type(name, event.currentTarget.value)}
          />
        ))}
      </div>
      <Loaded query={query}>
        {(page) =>
          !page.total ? (
            <Empty title="No entry matches" />
          ) : (
            <>
              <Table list label="Audit log" head={["When", "Who", "Action", "Target", "Details"]}>
                {page.items.map(({ id, at, user, action, target, detail }) => (
                  <tr key={id}>
                    <td>{exactTime(at)}</td>
                    <td>{user ?? <span class="muted">The lab</span>}</td>
                    <td>{titleOf(action)}</td>
                    <td>{target}</td>
                    <td class="wraps">
                      <Pairs pairs={flatten(detail).map(([name, value]) => [name, onThisClock(value)])} />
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
  );
}
