import { useEffect, useState } from "preact/hooks";
import { api } from "../../api/client";
import { mayChange, useMe } from "../../api/lab";
import { useQuery } from "../../api/query";
import type { Session } from "../../api/types";
import { sessionName } from "../../lib/names";
import { link, route, setQuery } from "../../lib/router";
import { useSettled, useStore } from "../../lib/store";
import { dateTime, duration } from "../../lib/time";
import { bytes, words } from "../../lib/units";
import { Button } from "../../ui/button";
import { confirmThen } from "../../ui/dialog";
import { Check, Choice } from "../../ui/form";
import { Card, Empty, Loaded, Origin, Page, Pager, State, Table } from "../../ui/parts";
import { useRigs } from "../rigs";
import { Tags } from "./details";

/** How far past a page's start a search is counted. To count it all takes a reading of every session. */
const COUNTED = 1000;
const STATES = ["recording", "complete", "interrupted", "failed"] as const;
const HEAD = ["Name", "Began", "Rig", "Owner", "#Length", "#Size"];
const NARROWING = ["q", "rig", "owner", "tag", "state", "since", "until"];

/** The start of a day where this browser is. */
function dayStart(day: string, later = 0): string | undefined {
  const moment = new Date(`${day}T00:00`);
  moment.setDate(moment.getDate() + later);
  return Number.isNaN(moment.getTime()) ? undefined : moment.toISOString();
}

function Row({ session, reload }: { session: Session; reload(): Promise<void> }) {
  const [id, name] = [session.id, sessionName(session)];
  const destroy = () =>
    confirmThen(
      `Delete ${name} for good?`,
      `Its ${bytes(session.size_bytes)} of samples cannot be brought back.`,
      "Delete for good",
      () => api("delete", "/sessions/{id}", { id, permanent: true }).then(reload),
    );
  const mine = mayChange(useMe(), session);
  return (
    <tr>
      <td class="wraps">
        <div class="row tight">
          <a class="strong" href={link(["sessions", id])}>
            {name}
          </a>
          {session.simulated && <Origin simulated />}
          <Tags tags={session.tags} />
        </div>
      </td>
      <td>{dateTime(session.created_at)}</td>
      <td>{session.rig ?? <span class="muted">Upload</span>}</td>
      <td>
        {session.owner} {session.shared && <span class="muted">· shared</span>}
      </td>
      <td class="number">{duration(session.duration_s)}</td>
      <td class="number">{bytes(session.size_bytes)}</td>
      {session.deleted_at ? (
        <td class="actions">
          {mine && (
            <>
              <Button
                label={`Restore ${name}`}
                onClick={() => api("post", "/sessions/{id}/restore", { id }).then(reload)}
              >
                Restore
              </Button>
              <Button look="danger" label={`Delete ${name}`} onClick={destroy}>
                Delete
              </Button>
            </>
          )}
        </td>
      ) : (
        <td>
          <State state={session.state} />
        </td>
      )}
    </tr>
  );
}

export function LatestSessions() {
  const query = useQuery(() => api("get", "/sessions", { limit: 5 }), [], 10_000);
  if (!query.data?.total) return null;
  return (
    <section class="stack tight">
      <h2 class="eyebrow">Latest sessions</h2>
      <Card flush>
        <Table list label="Latest sessions" head={[...HEAD, "State"]}>
          {query.data.items.map((session) => (
            <Row key={session.id} session={session} reload={query.reload} />
          ))}
        </Table>
      </Card>
    </section>
  );
}

export function SessionsPage() {
  const me = useMe();
  const { query: asked } = useStore(route);
  const get = (name: string) => asked.get(name) ?? "";
  const narrow = (name: string) => (value: string) => setQuery({ [name]: value, offset: null });
  const [typed, setTyped] = useState(get("q"));
  const settled = useSettled(typed, 250);
  useEffect(() => void (settled !== get("q") && narrow("q")(settled)), [settled]);
  useEffect(() => void (settled !== get("q") && setTyped(get("q"))), [get("q")]);

  const bin = asked.has("bin");
  const offset = Number(get("offset")) || 0;
  const search = {
    q: get("q"),
    rig: get("rig"),
    owner: get("owner"),
    tag: get("tag"),
    state: STATES.find((state) => state === get("state")),
    since: dayStart(get("since")),
    until: dayStart(get("until"), 1),
    bin,
    offset,
    count_to: get("q") || get("tag") ? offset + COUNTED : undefined,
  };
  const query = useQuery(() => api("get", "/sessions", search), [search], 5000);
  const { rigs } = useRigs({ students: true });
  const day = (label: string, name: string) => (
    <label class="choice">
      <span class="muted">{label}</span>
      <input type="date" value={get(name)} onChange={(event) => narrow(name)(event.currentTarget.value)} />
    </label>
  );
  const nothing = NARROWING.some((name) => get(name)) ? (
    <Empty title="No session matches">
      <a href={link(["sessions"], { bin: bin ? 1 : null })}>Clear the search</a>
    </Empty>
  ) : bin ? (
    <Empty title="The bin is empty" />
  ) : (
    <Empty title="No sessions yet">
      <p>
        Take a rig in the <a href="#/">lab</a> and press Record, or make a session of an{" "}
        <a href="#/uploads">upload</a>.
      </p>
    </Empty>
  );
  return (
    <Page
      title={bin ? "Bin" : "Sessions"}
      lead={
        bin
          ? "Sessions stay here, and count towards the quota, until they are deleted for good."
          : me.role === "admin"
            ? "Everyone's recordings."
            : "Your recordings, and those shared with the lab."
      }
      actions={
        <>
          <a class="button" href="#/sessions/spectra">
            Compare spectra
          </a>
          <a class="button" href={link(["sessions"], { bin: bin ? null : 1 })}>
            {bin ? "Back to sessions" : "Bin"}
          </a>
        </>
      }
    >
      <Card flush>
        <div class="toolbar">
          <input
            class="search"
            type="search"
            aria-label="Search"
            placeholder="Search names, notes, tags, subjects"
            maxLength={200}
            value={typed}
            onInput={(event) => setTyped(event.currentTarget.value)}
          />
          <Choice
            bare
            label="Rig"
            value={get("rig")}
            options={[["", "Any rig"], ...rigs.map(({ id, name }) => [id, name] as const)]}
            onChange={narrow("rig")}
          />
          <Choice
            bare
            label="State"
            value={get("state")}
            options={[["", "Any state"], ...STATES.map((state) => [state, words(state)] as const)]}
            onChange={narrow("state")}
          />
          {day("From", "since")}
          {day("To", "until")}
          <Check checked={get("owner") === me.name} onChange={(mine) => narrow("owner")(mine ? me.name : "")}>
            Only mine
          </Check>
          {[
            ["tag", "Tag"],
            ["owner", "Owner"],
          ].map(
            ([name = "", label]) =>
              get(name) &&
              (name === "tag" || get(name) !== me.name) && (
                <Button key={name} pressed icon="close" onClick={() => narrow(name)("")}>
                  {label}: {get(name)}
                </Button>
              ),
          )}
        </div>
        <Loaded query={query}>
          {(page) => (
            <>
              {page.items.length ? (
                <Table list label="Sessions" head={[...HEAD, bin ? "" : "State"]}>
                  {page.items.map((session) => (
                    <Row key={session.id} session={session} reload={query.reload} />
                  ))}
                </Table>
              ) : (
                nothing
              )}
              <Pager
                page={page}
                countTo={search.count_to && page.offset + COUNTED}
                onChange={(offset) => setQuery({ offset })}
              />
            </>
          )}
        </Loaded>
      </Card>
    </Page>
  );
}
