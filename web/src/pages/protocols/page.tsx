import { useState } from "preact/hooks";
import { api } from "../../api/client";
import { useMe } from "../../api/lab";
import { useQuery } from "../../api/query";
import { go, link, route, setQuery } from "../../lib/router";
import { useStore } from "../../lib/store";
import { dateTime, duration } from "../../lib/time";
import { Button } from "../../ui/button";
import { Check } from "../../ui/form";
import { Card, Empty, Loaded, Meter, Origin, Page, Pager, State, Table, Tabs } from "../../ui/parts";
import { Composer } from "./composer";
import { type Draft, draftOf, keepDraft, replaceDraft } from "./draft";
import { Stored } from "./stored";

function Write() {
  const me = useMe();
  const [draft, setDraft] = useState(() => draftOf(me.name));
  const examples = useQuery(() => api("get", "/protocols/examples"), []);
  const keep = (next: Draft) => {
    setDraft(next);
    keepDraft(me.name, next);
  };
  const load = (text: string, more: Partial<Draft> = {}) =>
    replaceDraft(draft, text, () => keep({ text, loaded: text, ...more }));
  return (
    <div class="columns composing">
      <Composer
        text={draft.text}
        chosenRig={draft.rig}
        onEdit={(text) => keep({ ...draft, text })}
        onChooseRig={(rig) => keep({ ...draft, rig })}
        onLoad={(text) => load(text, { rig: draft.rig })}
      />
      <div class="stack">
        <Stored draft={draft} onLoad={load} onStored={keep} />
        <Card title="The papers' experiments" flush>
          <Loaded query={examples}>
            {(all) => (
              <ul class="examples">
                {all.map(({ id, name, description, rig, source }) => (
                  <li key={id} class={source === draft.loaded ? "chosen" : ""}>
                    <button type="button" title={description} onClick={() => load(source)}>
                      <strong>{name}</strong>
                      <span class="help">
                        {rig} · {description}
                      </span>
                    </button>
                    {me.role !== "viewer" && (
                      <Button
                        icon="play"
                        label={`Run ${name}`}
                        onClick={async () =>
                          go(["runs", (await api("post", "/runs", {}, { protocol: source })).id])
                        }
                      />
                    )}
                  </li>
                ))}
              </ul>
            )}
          </Loaded>
        </Card>
      </div>
    </div>
  );
}

function Runs() {
  const [asked, setAsked] = useState({ mine: false, offset: 0 });
  const query = useQuery(() => api("get", "/runs", asked), [asked], 1500);
  return (
    <Card flush>
      <div class="toolbar">
        <Check checked={asked.mine} onChange={(mine) => setAsked({ mine, offset: 0 })}>
          Only mine
        </Check>
      </div>
      <Loaded query={query}>
        {(page) =>
          !page.total ? (
            <Empty title="No runs yet">
              A run waits for its rig like a person does, and goes on when you close this page.
            </Empty>
          ) : (
            <>
              <Table
                list
                label="Runs"
                head={["Name", "Submitted", "Rig", "Owner", "#Length", "State", "Progress"]}
              >
                {page.items.map((run) => (
                  <tr key={run.id}>
                    <td class="wraps">
                      <a class="strong" href={link(["runs", run.id])}>
                        {run.name}
                      </a>{" "}
                      {run.seed !== null && <Origin simulated />}
                    </td>
                    <td>{dateTime(run.created_at)}</td>
                    <td>{run.rig}</td>
                    <td>
                      {run.owner} {run.shared && <span class="muted">· shared</span>}
                    </td>
                    <td class="number">{duration(run.duration_s)}</td>
                    <td>
                      <State state={run.state} />
                    </td>
                    <td>
                      {run.state === "running" ? (
                        <Meter label={`Progress of ${run.name}`} share={run.progress ?? 0} />
                      ) : (
                        <span class="muted">{Math.floor(100 * (run.progress ?? 0))}%</span>
                      )}
                    </td>
                  </tr>
                ))}
              </Table>
              <Pager page={page} onChange={(offset) => setAsked({ ...asked, offset })} />
            </>
          )
        }
      </Loaded>
    </Card>
  );
}

export function ProtocolsPage() {
  const tab = useStore(route).query.get("tab") === "Runs" ? "Runs" : "Write";
  return (
    <Page
      title="Protocols"
      lead="Experiments that a rig carries out by itself. Each is checked against the rig before it runs."
    >
      <Tabs label="Protocols" names={["Write", "Runs"]} chosen={tab} onChange={(tab) => setQuery({ tab })}>
        {tab === "Runs" ? <Runs /> : <Write />}
      </Tabs>
    </Page>
  );
}
