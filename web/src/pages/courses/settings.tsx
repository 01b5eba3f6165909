// A course's link, its name, seats and instructors, and its end.
import { api } from "../../api/client";
import { labNow } from "../../api/lab";
import type { Query } from "../../api/query";
import { dateTime } from "../../lib/time";
import { bytes } from "../../lib/units";
import { Button, CopyButton } from "../../ui/button";
import { confirmThen } from "../../ui/dialog";
import { type Entries, Field, Form } from "../../ui/form";
import { tell } from "../../ui/notices";
import { Banner, Card } from "../../ui/parts";
import { type Course, fromField, toField } from "./parts";

interface Props {
  course: Course;
  query: Query<Course>;
}

export function JoinLink({ course: { id, join_url, link_ends_at, seats, students }, query }: Props) {
  const renew = () => api("post", "/courses/{id}/link", { id }, {}).then(query.set);
  const revoke = () =>
    confirmThen(
      "Revoke the link?",
      "Nobody else can join with it. Those who have joined stay.",
      "Revoke link",
      () => api("delete", "/courses/{id}/link", { id }).then(query.reload),
    );
  if (!join_url || Date.parse(link_ends_at) <= labNow())
    return (
      <Banner tone="info">
        <p>
          {join_url ? `The link ended on ${dateTime(link_ends_at)}.` : "The course has no link."} Nobody can
          join.
        </p>
        <Button onClick={renew}>Make a new link</Button>
      </Banner>
    );
  return (
    <Banner tone="info">
      <p>
        {students < seats
          ? "Students join with this link"
          : "The course is full. With a free seat, this link works"}{" "}
        until {dateTime(link_ends_at)}.
        <br />
        <code class="secret">{join_url}</code>
      </p>
      <CopyButton text={() => join_url}>Copy link</CopyButton>
      <Button onClick={revoke}>Revoke</Button>
    </Banner>
  );
}

function Members({ course: { id, instructors }, query }: Props) {
  const add = async (entries: Entries, form: HTMLFormElement) => {
    const role = entries.text("role") as Course["role"];
    await api("put", "/courses/{id}/members/{name}", { id, name: entries.text("member").trim() }, { role });
    form.querySelector("input")!.value = "";
    await query.reload();
  };
  const remove = (name: string) =>
    confirmThen(`Remove ${name}?`, "They no longer see the course or its students' rigs.", "Remove", () =>
      api("delete", "/courses/{id}/members/{name}", { id, name }).then(query.reload),
    );
  return (
    <Card title="Instructors">
      {instructors.map((name) => (
        <div key={name} class="row">
          {name}
          {instructors.length > 1 && (
            <Button look="quiet" icon="close" label={`Remove ${name}`} onClick={() => remove(name)} />
          )}
        </div>
      ))}
      <Form submit="Add" onSubmit={add}>
        <div class="fields">
          <Field
            label="Account"
            name="member"
            required
            help="Instructors see every student's hidden values."
          />
          <Field
            label="As"
            name="role"
            options={[
              ["instructor", "Instructor"],
              ["student", "Student, after removal"],
            ]}
          />
        </div>
      </Form>
    </Card>
  );
}

function Ending({ course: { id, name, archived_at, used_bytes }, query }: Props) {
  const archive = (archived: boolean) => api("patch", "/courses/{id}", { id }, { archived }).then(query.set);
  const free = () =>
    confirmThen(
      `Free the storage of ${name}?`,
      `Its rigs go for good, with every session and run made on them and every plot: ${bytes(used_bytes ?? 0)}. Answers, marks, comments and accounts stay.`,
      "Delete for good",
      () => api("delete", "/courses/{id}/storage", { id }).then(query.reload),
    );
  return (
    <Card title="When it is over">
      <p>
        Its sessions and plots take {bytes(used_bytes ?? 0)}. Archiving revokes the link and ends hand-ins.
        Its storage can then be freed.
      </p>
      <div class="row">
        <Button onClick={() => archive(!archived_at)}>{archived_at ? "Reopen" : "Archive"}</Button>
        <Button look="danger" disabled={!archived_at} onClick={free}>
          Free its storage
        </Button>
      </div>
    </Card>
  );
}

export function CourseSettings({ course, query }: Props) {
  const save = async (entries: Entries) => {
    const changes = {
      name: entries.text("name"),
      seats: entries.number("seats"),
      link_ends_at: fromField(entries.text("link_ends_at")),
    };
    query.set(await api("patch", "/courses/{id}", { id: course.id }, changes));
    tell("Saved.");
  };
  return (
    <div class="columns even">
      <Card title="Course">
        <Form key={course.link_ends_at} submit="Save" onSubmit={save}>
          <Field label="Name" name="name" initial={course.name} required />
          <Field label="Seats" name="seats" type="number" initial={course.seats} min={1} step={1} required />
          <Field
            label="The link ends"
            name="link_ends_at"
            type="datetime-local"
            initial={toField(course.link_ends_at)}
          />
        </Form>
      </Card>
      <div class="stack">
        <Members course={course} query={query} />
        <Ending course={course} query={query} />
      </div>
    </div>
  );
}
