// The class at a glance: who is at work on which rig, and everyone's marks.
import { api, url } from "../../api/client";
import { useQuery } from "../../api/query";
import type { Schemas } from "../../api/types";
import { link } from "../../lib/router";
import { Button } from "../../ui/button";
import { confirmThen } from "../../ui/dialog";
import { Icon } from "../../ui/icons";
import { Card, Empty, Loaded, State, Table } from "../../ui/parts";
import { type Course, type Exercise, MarkText } from "./parts";

const POLL_MS = 4000;

function Rigs({ student, exercises }: { student: Schemas["Student"]; exercises: Exercise[] }) {
  const name = (rig: Schemas["StudentsRig"]) =>
    exercises.find(({ id }) => id === rig.exercise)?.name ?? rig.model;
  const active = student.rigs.filter(({ state }) => state !== "idle");
  const entry = (rig: Schemas["StudentsRig"]) => (
    <div key={rig.id}>
      <a href={link(["rigs", rig.id])}>{name(rig)}</a> {rig.state !== "idle" && <State state={rig.state} />}
    </div>
  );
  return (
    <div class="students-rigs">
      {active.map(entry)}
      <details>
        <summary class="muted">{student.rigs.length - active.length} idle</summary>
        {student.rigs.filter((rig) => !active.includes(rig)).map(entry)}
      </details>
    </div>
  );
}

export function Class({
  course,
  exercises,
  reload,
}: {
  course: Course;
  exercises: Exercise[];
  reload(): unknown;
}) {
  const { id } = course;
  const query = useQuery(() => api("get", "/courses/{id}/class", { id }), [], POLL_MS);
  const published = exercises.filter((each) => each.published);
  const remove = (name: string) =>
    confirmThen(
      `Remove ${name}?`,
      "Their seat is freed and their rigs are deleted. Their account and sessions stay, and the link no longer lets them in.",
      "Remove",
      () => api("delete", "/courses/{id}/members/{name}", { id, name }).then(query.reload).then(reload),
    );
  const csv = (
    <a class="button" href={url("/courses/{id}/marks.csv", { id })} download>
      <Icon name="download" />
      Download marks
    </a>
  );
  // A heading that begins with "#" would be taken for one over numbers.
  const head = ["Student", "Rigs", ...published.map(({ name }) => ` ${name}`), "#Total", ""];
  return (
    <Card title={`${course.students} of ${course.seats} seats taken`} actions={csv} flush>
      <Loaded query={query}>
        {({ students, maximum }) =>
          !students.length ? (
            <Empty title="Nobody has joined yet">Send your students the link.</Empty>
          ) : (
            <div class="class-table">
              <Table list csv={false} label="The class" head={head}>
                {students.map((student) => (
                  <tr key={student.name}>
                    <td>
                      <a href={link(["sessions"], { owner: student.name })} title="Their sessions">
                        {student.name}
                      </a>
                    </td>
                    <td>
                      <Rigs student={student} exercises={exercises} />
                    </td>
                    {published.map((exercise) => (
                      <td key={exercise.id}>
                        <a class="mark" href={link(["exercises", exercise.id], { student: student.name })}>
                          <MarkText mark={student.marks[exercise.id]} maximum={exercise.maximum} />{" "}
                          {student.marks[exercise.id]?.last_comment_by === "student" && (
                            <span class="flag warn">Comment</span>
                          )}
                        </a>
                      </td>
                    ))}
                    <td class="number">
                      {student.score} of {maximum}
                    </td>
                    <td>
                      <Button
                        look="quiet"
                        icon="close"
                        label={`Remove ${student.name}`}
                        onClick={() => remove(student.name)}
                      />
                    </td>
                  </tr>
                ))}
              </Table>
            </div>
          )
        }
      </Loaded>
    </Card>
  );
}
