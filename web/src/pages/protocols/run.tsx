import { useEffect } from "preact/hooks";
import { api } from "../../api/client";
import { mayChange, useMe } from "../../api/lab";
import { type Query, useQuery } from "../../api/query";
import type { Schemas } from "../../api/types";
import { go, link } from "../../lib/router";
import { useStore } from "../../lib/store";
import { clock, exactTime } from "../../lib/time";
import { leased, release } from "../../live/leases";
import { captionOf } from "../../plot/ink";
import { useOrigin } from "../../plot/timing";
import { Button } from "../../ui/button";
import { confirmThen } from "../../ui/dialog";
import { Check } from "../../ui/form";
import { complain } from "../../ui/notices";
import { Banner, Card, Empty, Facts, Loaded, Meter, Origin, Page, State } from "../../ui/parts";
import { holds } from "../rig/standing";
import { useRigs } from "../rigs";
import { openInEditor } from "./draft";
import { Editor } from "./editor";
import { Results } from "./results";

type RunDetail = Schemas["RunDetail"];
const POLL_MS = 700;

function Run({ run, query }: { run: RunDetail; query: Query<RunDetail> }) {
  const me = useMe();
  const { id, sessions = [], results, progress = 0 } = run;
  const underWay = run.state === "queued" || run.state === "running";
  const mine = mayChange(me, run);
  const simulated = run.seed !== null;
  const text = run.source ?? JSON.stringify(run.protocol, null, 2);
  useEffect(() => {
    const timer = underWay ? setInterval(() => document.hidden || query.reload(), POLL_MS) : undefined;
    return () => clearInterval(timer);
  }, [underWay]);

  useOrigin(run.started_at);

  const edit = () =>
    openInEditor(me.name, text, mine && run.rig !== run.protocol.rig ? { rig: run.rig } : {});
  const inTheWay = useStore(leased).find((rig) => rig.id === run.rig && holds(rig));
  const rigs = useRigs().query.data;
  const exercise = rigs?.find((rig) => rig.id === run.rig)?.exercise;
  const cancel = () =>
    confirmThen(`Cancel ${run.name}?`, "What has been recorded and measured is kept.", "Cancel run", () =>
      api("post", "/runs/{id}/cancel", { id }).then(query.set),
    );
  const remove = () =>
    confirmThen(`Delete ${run.name}?`, "Its results go for good. Its sessions stay.", "Delete run", () =>
      api("delete", "/runs/{id}", { id }).then(() => go(["protocols"], { tab: "Runs" })),
    );
  const share = (shared: boolean) => {
    query.set({ ...run, shared });
    api("patch", "/runs/{id}", { id }, { shared }).catch(complain).then(query.reload);
  };
  const actions = (
    <>
      {mine && !underWay && <Button icon="bin" label="Delete" onClick={remove} />}
      {exercise && (
        <a class="button" href={link(["exercises", exercise])}>
          Exercise
        </a>
      )}
      <a class="button" href={link(["protocols"], { tab: "Runs" })}>
        All runs
      </a>
      <Button onClick={edit}>Open in the editor</Button>
      {mine && underWay && (
        <Button look="danger" onClick={cancel}>
          Cancel
        </Button>
      )}
    </>
  );
  return (
    <Page title={run.name} lead={String(run.protocol.description ?? "")} actions={actions}>
      <Card>
        <div class="row">
          <span role="status">
            <State state={run.state} />
          </span>
          <Origin simulated={simulated} />
          <span class="muted">
            {run.state === "queued"
              ? `${run.position ? `Number ${run.position} in the queue. ` : ""}${run.waiting_for ?? ""}`
              : `${clock(run.done_s)} of ${clock(run.duration_s)}${run.step ? `, at step ${run.step}` : ""}`}
          </span>
          <span class="spacer" />
          {run.state === "queued" && inTheWay && (
            <Button onClick={() => release(inTheWay)}>Release the rig</Button>
          )}
          {underWay && <a href={link(["rigs", run.rig])}>Watch the rig</a>}
        </div>
        <Meter label="Progress" share={progress} warn={run.state === "failed" || run.state === "cancelled"} />
        {run.reason && <Banner tone={run.state === "failed" ? "bad" : "warn"}>{run.reason}</Banner>}
        {run.missed.length > 0 && (
          <Banner tone="warn">
            Missed in an outage:{" "}
            {run.missed
              .slice(0, 20)
              .map(({ what, at_s }) => `${what} at ${clock(at_s)}`)
              .join(", ")}
            {run.missed.length > 20 && `, and ${run.missed.length - 20} more`}.
          </Banner>
        )}
      </Card>
      {results?.total ? (
        <Results id={id} results={results} caption={captionOf(run.name, simulated)} />
      ) : (
        <Card flush>
          <Empty title={underWay ? "No results yet" : "No results"}>Each measure step adds a row.</Empty>
        </Card>
      )}
      <div class="columns">
        <Card title="Protocol" flush>
          <Editor text={text} line={run.state === "running" ? run.line : null} />
        </Card>
        <Card title="Details">
          <Facts
            facts={{
              Rig: <a href={link(["rigs", run.rig])}>{run.rig}</a>,
              Owner: run.owner,
              Submitted: exactTime(run.created_at),
              Began: run.started_at && exactTime(run.started_at),
              Ended: run.ended_at && exactTime(run.ended_at),
              Seed: run.seed,
              Software: run.software_version,
              Sessions: sessions.length > 0 && (
                <span class="row">
                  {sessions.map((session, at) => (
                    <a key={session} href={link(["sessions", session])}>
                      Session {at + 1}
                    </a>
                  ))}
                </span>
              ),
            }}
          />
          <Check checked={run.shared} disabled={!mine} onChange={share}>
            Share with the lab
          </Check>
        </Card>
      </div>
    </Page>
  );
}

export function RunPage({ id }: { id: string }) {
  const query = useQuery(() => api("get", "/runs/{id}", { id }), []);
  return <Loaded query={query}>{(run) => <Run run={run} query={query} />}</Loaded>;
}
