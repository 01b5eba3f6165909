import { useState } from "preact/hooks";
import { api } from "../../api/client";
import type { Query } from "../../api/query";
import type { Schemas, SessionDetail } from "../../api/types";
import { link } from "../../lib/router";
import { duration, exactTime } from "../../lib/time";
import { bytes, plural, quantity, words } from "../../lib/units";
import { Button } from "../../ui/button";
import { closeDialog, openDialog } from "../../ui/dialog";
import { Check, Choice, type Entries, Field, Form } from "../../ui/form";
import { complain } from "../../ui/notices";
import { Facts } from "../../ui/parts";
import { ChannelsForm } from "../subjects/channels";
import { SEXES, useSubjects } from "../subjects/form";

function DetailsForm({
  session,
  onSaved,
}: {
  session: SessionDetail;
  onSaved(session: SessionDetail): void;
}) {
  const subjects = useSubjects().data ?? [];
  const [subjectId, setSubjectId] = useState(session.subject_id ?? "");
  const save = async ({ text }: Entries) => {
    const about = Object.fromEntries(
      ["id", "species", "sex", "age", "description"].flatMap((key) =>
        text(`subject.${key}`) ? [[key, text(`subject.${key}`)]] : [],
      ),
    );
    const tags = text("tags")
      .split(",")
      .map((tag) => tag.trim())
      .filter(Boolean);
    const subject = Object.keys(about).length ? (about as Schemas["Subject"]) : null;
    onSaved(
      await api(
        "patch",
        "/sessions/{id}",
        { id: session.id },
        {
          name: text("name"),
          notes: text("notes"),
          tags,
          ...(subjectId ? { subject_id: subjectId } : { subject, subject_id: null }),
        },
      ),
    );
    closeDialog();
  };
  const subject = session.subject_id ? null : session.subject;
  // Someone else's subject may be hidden, and must still be kept.
  const names = new Map(session.subject_id ? [[session.subject_id, session.subject?.id ?? ""]] : []);
  for (const { id, name } of subjects) names.set(id, name);
  return (
    <Form submit="Save" onSubmit={save}>
      <Field label="Name" name="name" initial={session.name} required />
      <Field label="Notes" name="notes" type="lines" initial={session.notes} />
      <Field label="Tags" name="tags" initial={session.tags.join(", ")} help="With commas between them." />
      <Choice
        label="One of the lab's subjects"
        value={subjectId}
        options={[["", "None"], ...names]}
        onChange={setSubjectId}
      />
      {!subjectId && (
        <>
          <div class="fields">
            <Field
              label="Subject"
              name="subject.id"
              initial={subject?.id}
              placeholder="Its id"
              help="NWB files want one."
            />
            <Field
              label="Species"
              name="subject.species"
              initial={subject?.species}
              placeholder="Rattus norvegicus"
            />
            <Field label="Sex" name="subject.sex" initial={subject?.sex} options={Object.entries(SEXES)} />
            <Field
              label="Age"
              name="subject.age"
              initial={subject?.age}
              placeholder="P90D"
              help="P90D is 90 days."
            />
          </div>
          <Field label="About the subject" name="subject.description" initial={subject?.description} />
        </>
      )}
    </Form>
  );
}

export function Tags({ tags }: { tags: string[] }) {
  return (
    <span class="row tight">
      {tags.map((tag) => (
        <a key={tag} class="tag" href={link(["sessions"], { tag })}>
          {tag}
        </a>
      ))}
    </span>
  );
}

/** The clock at the session's time 0, which may be before it was asked for. */
export function began(session: SessionDetail, show: (moment: string) => string): string {
  const moment = session.started_at ?? (session.rig ? session.created_at : null);
  return moment ? show(moment) : "Undated";
}

export function Details({
  session,
  query,
  editable,
}: {
  session: SessionDetail;
  query: Query<SessionDetail>;
  editable: boolean;
}) {
  const { id, subject } = session;
  const [verdict, setVerdict] = useState<Schemas["Verdict"] | null>(null);
  const streams = (session.streams ?? []).map(({ name, channels, rate_hz, segments }) => [
    words(name),
    `${plural(channels.length, "channel")} at ${quantity(rate_hz, "S/s", 7)}${segments.length > 1 ? `, ${segments.length} segments` : ""}`,
  ]);
  const bad = session.channels.flatMap(({ channel, name, bad, reason }) =>
    bad ? `${name ?? channel}${reason ? ` (${reason})` : ""}` : [],
  );
  const editChannels = () =>
    openDialog(
      "Channels",
      <ChannelsForm
        streams={session.streams ?? []}
        setup={session}
        onSave={(setup) => api("patch", "/sessions/{id}", { id }, setup).then(query.set)}
      />,
      true,
    );
  return (
    <section class="controls details" aria-label="Details">
      <header class="side-head">
        <h2>Details</h2>
        {editable && (
          <Button
            icon="edit"
            onClick={() =>
              openDialog("Session details", <DetailsForm session={session} onSaved={query.set} />, true)
            }
          >
            Edit details
          </Button>
        )}
      </header>
      {session.reason && <p class="flag warn">{session.reason}</p>}
      <Facts
        facts={{
          Owner: session.owner,
          Rig: session.rig ? <a href={link(["rigs", session.rig])}>{session.rig}</a> : "From an upload",
          Run: session.run && <a href={link(["runs", session.run])}>Its protocol and results</a>,
          Began: began(session, exactTime),
          Length: duration(session.duration_s),
          Size: bytes(session.size_bytes),
          Seed: session.simulated && session.seed,
          Subject: session.subject_id ? (
            <a href={link(["subjects", session.subject_id])}>{subject?.id}</a>
          ) : (
            subject &&
            [subject.id, subject.species, subject.sex && SEXES[subject.sex], subject.age, subject.description]
              .filter(Boolean)
              .join(", ")
          ),
          Tags: session.tags.length > 0 && <Tags tags={session.tags} />,
        }}
      />
      <Check
        checked={session.shared}
        disabled={!editable}
        onChange={(shared) => {
          query.set({ ...session, shared });
          api("patch", "/sessions/{id}", { id }, { shared }).catch(complain).then(query.reload);
        }}
      >
        Share with the lab
      </Check>
      <h3 class="eyebrow">Notes</h3>
      <p class={session.notes ? "notes" : "muted"}>{session.notes || "None yet."}</p>
      <h3 class="eyebrow">Streams</h3>
      <Facts facts={Object.fromEntries(streams)} />
      {bad.length > 0 && <p class="flag warn">Marked bad: {bad.join(", ")}</p>}
      {editable && streams.length > 0 && (
        <div class="row">
          <Button icon="edit" onClick={editChannels}>
            Name channels
          </Button>
        </div>
      )}
      <h3 class="eyebrow">Integrity</h3>
      <div class="row">
        <Button
          hint="Reads the whole recording against its checksums"
          onClick={() => api("get", "/sessions/{id}/verify", { id }).then(setVerdict)}
        >
          Verify
        </Button>
        <span role="status">
          {verdict && (
            <span class={`state ${verdict.intact ? "good" : "bad"}`}>
              {verdict.intact ? "Intact" : "Damaged"}
            </span>
          )}
        </span>
      </div>
      {verdict?.damage.map((damage) => (
        <p key={damage} class="flag bad">
          {damage}
        </p>
      ))}
    </section>
  );
}
