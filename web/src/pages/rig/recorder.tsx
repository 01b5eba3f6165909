// Recording, markers, elapsed time and disk left.

import { useEffect, useRef, useState } from "preact/hooks";
import { api } from "../../api/client";
import { labNow, labStatus, mayChange, useMe } from "../../api/lab";
import type { Query } from "../../api/query";
import type { Rig, SessionDetail } from "../../api/types";
import { useKeys } from "../../lib/keys";
import { sessionName } from "../../lib/names";
import { link } from "../../lib/router";
import { useStore, useTick } from "../../lib/store";
import { clock, duration } from "../../lib/time";
import { bytes } from "../../lib/units";
import { Button } from "../../ui/button";
import { closeDialog, openDialog } from "../../ui/dialog";
import { Check, Choice, type Entries, Field, Form } from "../../ui/form";
import { complain, tell } from "../../ui/notices";
import { Meter } from "../../ui/parts";
import { type Store, StoreFields, storedShare, storeOf } from "./keeping";
import { holds } from "./standing";

const LENGTHS_S = [10, 30, 60, 300, 600, 1800, 3600, 4 * 3600, 12 * 3600, 86400, 3 * 86400, 7 * 86400];
const LOW_DISK_S = 3600;

function DiskLeft({ rig, share }: { rig: Rig; share: number }) {
  const [me, status] = [useMe(), useStore(labStatus)];
  if (!status) return null;
  const free = status.disk_free_bytes - 1e6 * (status.limits.reserve_mb ?? 0);
  const quota = rig.session && rig.session.owner !== me.name ? Infinity : me.quota_bytes - me.used_bytes;
  const left = Math.max(0, Math.min(free, quota));
  const leftS = left / (share * rig.bytes_per_s);
  const enough = leftS > 365 * 86400 ? "over a year" : duration(leftS);
  return (
    <p class={leftS < LOW_DISK_S ? "flag warn" : "help"}>
      {bytes(left)} left {quota < free ? "of your quota" : "on disk"}
      {rig.bytes_per_s > 0 && `: ${enough} at this rate`}
    </p>
  );
}

function Elapsed(props: { session: NonNullable<Rig["session"]>; run: Rig["run"]; current: boolean }) {
  const { session, run, current } = props;
  useTick(500);
  const elapsedS = Math.min(
    session.planned_s ?? Infinity,
    Math.max(0, (labNow() - Date.parse(session.started_at)) / 1000),
  );
  return (
    <>
      <div class="row">
        <span class="elapsed" role="timer" aria-label="Elapsed">
          {current ? clock(Math.floor(elapsedS)) : "–:––"}
        </span>
        {session.planned_s && <span class="muted">of {clock(session.planned_s)}</span>}
        <span class="session-name">
          {session.id ? (
            <a href={link(["sessions", session.id])}>{sessionName({ name: session.name ?? "", run })}</a>
          ) : (
            `${session.owner}'s session`
          )}
        </span>
      </div>
      {session.planned_s && <Meter label="Recorded so far" share={elapsedS / session.planned_s} />}
      {session.interrupted && (
        <p class="flag warn" role="status">
          Interrupted, and about to resume. {session.interrupted}
        </p>
      )}
      {session.unattended && <p class="help">{session.owner} has left it recording.</p>}
    </>
  );
}

export function Recorder({ rig, query, connected }: { rig: Rig; query: Query<Rig>; connected: boolean }) {
  const me = useMe();
  const [name, setName] = useState("");
  const [lengthS, setLengthS] = useState("");
  const [shared, setShared] = useState(false);
  const [resume, setResume] = useState(true);
  const [options, setOptions] = useState({ pre_s: 0, store: {} as Store });
  const [label, setLabel] = useState("");
  const [last, setLast] = useState<SessionDetail | null>(null);
  const marked = useRef(0);
  const { session } = rig;
  const id = session?.id && mayChange(me, session) ? session.id : null;

  // However it ends, by its length, the lab or a fault, its owner is told and can open it.
  const watched = useRef<string | null>(null);
  useEffect(() => {
    if (watched.current) api("get", "/sessions/{id}", { id: watched.current }).then(setLast, () => {});
    [watched.current, marked.current] = [session?.id ?? null, 0];
  }, [session?.id]);

  const record = async () => {
    await api(
      "post",
      "/sessions",
      {},
      { rig: rig.id, name, shared, resume, duration_s: Number(lengthS) || null, ...options },
    );
    setName("");
    await query.reload();
  };
  const choose = () => {
    const save = (entries: Entries) => {
      setOptions({ pre_s: entries.number("pre_s") ?? 0, store: storeOf(rig.streams, entries) });
      closeDialog();
    };
    openDialog(
      "What to store",
      <Form submit="Use for the next sessions" onSubmit={save}>
        <Field
          label="Begin earlier by (s)"
          name="pre_s"
          type="number"
          min={0}
          initial={options.pre_s || null}
          placeholder="0"
          help="From what the running rig remembers."
        />
        <StoreFields streams={rig.streams} store={options.store} />
      </Form>,
    );
  };
  const kept = [
    Object.keys(options.store).length > 0 && `${Math.ceil(100 * storedShare(rig.streams, options.store))}%`,
    options.pre_s > 0 && `from ${duration(options.pre_s)} ago`,
  ].filter(Boolean);
  const stop = async () => {
    await api("post", "/sessions/{id}/stop", { id: id! });
    await query.reload();
  };
  const mark = async () => {
    const event = await api(
      "post",
      "/sessions/{id}/events",
      { id: id! },
      { label: label.trim() || `Marker ${++marked.current}` },
    );
    tell(`Marked “${event.label}” at ${clock(event.time_s, 3)}.`);
  };
  const onEnter = (act: () => Promise<unknown>) => (event: KeyboardEvent) =>
    event.key === "Enter" && !event.repeat && act().catch(complain);
  useKeys({
    r: holds(rig) && !session && (() => record().catch(complain)),
    R: id !== null && (() => stop().catch(complain)),
    m: id !== null && (() => mark().catch(complain)),
  });

  return (
    <section class={`recorder ${session ? "on" : ""}`} aria-label="Recording">
      {session ? (
        <>
          <Elapsed
            session={{ ...session, unattended: session.unattended && !rig.run }}
            run={rig.run}
            current={connected}
          />
          <div class="row nowrap">
            <input
              aria-label="Marker label"
              placeholder="Marker label"
              maxLength={200}
              disabled={!id}
              value={label}
              onInput={(event) => setLabel(event.currentTarget.value)}
              onKeyDown={onEnter(mark)}
            />
            <Button icon="flag" hint="M" disabled={!id} onClick={mark}>
              Add marker
            </Button>
          </div>
          <Button look="record" icon="stop" hint="Shift+R" disabled={!id} onClick={stop}>
            Stop recording
          </Button>
        </>
      ) : (
        <>
          <div class="row nowrap">
            <input
              aria-label="Session name"
              placeholder="Session name"
              maxLength={200}
              disabled={!holds(rig)}
              value={name}
              onInput={(event) => setName(event.currentTarget.value)}
              onKeyDown={onEnter(record)}
            />
            <Button look="record" icon="record" hint="R" disabled={!holds(rig)} onClick={record}>
              Record
            </Button>
          </div>
          <div class="row spread">
            <Choice
              bare
              label="Length"
              value={lengthS}
              disabled={!holds(rig)}
              options={[
                ["", "Until stopped"],
                ...LENGTHS_S.filter((s) => s <= rig.limits.max_recording_s).map(
                  (s) => [s, `For ${duration(s)}`] as const,
                ),
              ]}
              onChange={setLengthS}
            />
            <Check checked={shared} disabled={!holds(rig)} onChange={setShared}>
              Share with the lab
            </Check>
          </div>
          <div class="row spread">
            <Check checked={resume} disabled={!holds(rig)} onChange={setResume}>
              Resume after a fault
            </Check>
            <button type="button" class="text-button" disabled={!holds(rig)} onClick={choose}>
              {kept.length ? `Stores ${kept.join(", ")}` : "What to store"}
            </button>
          </div>
          {last && (
            <p class={last.state === "complete" && !last.reason ? "" : "flag warn"} role="status">
              Saved {duration(last.duration_s)}. {last.reason}{" "}
              <a href={link(["sessions", last.id])}>Open session</a>
            </p>
          )}
        </>
      )}
      <DiskLeft rig={rig} share={storedShare(rig.streams, options.store)} />
    </section>
  );
}
