// An exercise as its student does it or, with `?student=`, as an instructor reads that student's work.
import { api } from "../../api/client";
import { useMe } from "../../api/lab";
import { type Query, useQuery } from "../../api/query";
import { link, route, setQuery } from "../../lib/router";
import { useStore } from "../../lib/store";
import { dateTime } from "../../lib/time";
import { number, plural, words } from "../../lib/units";
import { Button } from "../../ui/button";
import { Choice, type Entries, Field, Form } from "../../ui/form";
import { Banner, Card, Empty, Facts, Loaded, Page } from "../../ui/parts";
import { openInEditor } from "../protocols/draft";
import { Answers } from "./answers";
import { Handed } from "./handed";
import type { Course, Exercise, Work } from "./parts";
import { Prose } from "./prose";

interface Props {
  exercise: Exercise;
  /** False once the course is archived. */
  open: boolean;
  work: Work;
  query: Query<Work>;
}

function Comments({ exercise: { id }, open, work, query }: Props) {
  const send = async (entries: Entries, form: HTMLFormElement) => {
    await api(
      "post",
      "/exercises/{id}/comments",
      { id },
      { text: entries.text("text"), student: work.student },
    );
    form.reset();
    await query.reload();
  };
  if (!open && !work.comments.length) return null;
  return (
    <Card title="Comments">
      {work.comments.map((each) => (
        <div key={each.id}>
          <strong class="written">{each.author}</strong>{" "}
          <span class="muted">{dateTime(each.created_at)}</span>
          <p class="written">{each.text}</p>
        </div>
      ))}
      {open && (
        <Form submit="Send" onSubmit={send}>
          <Field
            label="Comment"
            name="text"
            type="lines"
            help={`For ${work.student} and the instructors.`}
            required
          />
        </Form>
      )}
    </Card>
  );
}

function Doing(props: Props) {
  const { exercise, open, work, query } = props;
  const [me, { id, protocol }, { rig }] = [useMe(), exercise, work];
  const tools = rig ? (
    <>
      {protocol && (
        <Button onClick={() => openInEditor(me.name, protocol, { rig })}>Open the protocol</Button>
      )}
      <a class="button primary" href={link(["rigs", rig])}>
        Open your rig
      </a>
    </>
  ) : (
    open && (
      <Button look="primary" onClick={() => api("post", "/exercises/{id}/start", { id }).then(query.set)}>
        Start
      </Button>
    )
  );
  return (
    <div class="columns even">
      <div class="stack">
        <Card title="What to do" actions={tools}>
          <Prose text={exercise.text} />
        </Card>
        <Comments {...props} />
      </div>
      <div class="stack">
        <Handed exercise={exercise} work={work} />
        {open && rig ? (
          <Answers exercise={exercise} work={work} reload={query.reload} />
        ) : (
          !work.hand_ins.length && (
            <Card title="Questions">
              <ol class="prose">
                {exercise.questions.map((each) => (
                  <li key={each.id}>{each.text}</li>
                ))}
              </ol>
              {open && (
                <p class="muted">
                  Press Start to get your rig. Its values are yours alone, so your answers will be too.
                </p>
              )}
            </Card>
          )
        )}
      </div>
    </div>
  );
}

function Reading(props: Props) {
  const { exercise, open, work, query } = props;
  const { student, solution, rig, extra_hand_ins } = work;
  const hidden = Object.entries(solution?.hidden ?? {}).map(([name, value]) => [
    words(name),
    number(value, 5),
  ]);
  const allow = () =>
    api(
      "patch",
      "/exercises/{id}/work",
      { id: exercise.id },
      { student, extra_hand_ins: extra_hand_ins + 1 },
    ).then(query.set);
  const watch = rig && (
    <a class="button" href={link(["rigs", rig])}>
      Watch the rig
    </a>
  );
  return (
    <div class="columns">
      {work.hand_ins.length ? (
        <Handed exercise={exercise} work={work} onMarked={open ? query.set : undefined} />
      ) : (
        <Card flush>
          <Empty title={`${student} has ${rig ? "handed nothing in" : "not begun"}`} />
        </Card>
      )}
      <div class="stack">
        {solution && (
          <Card title="Their hidden values" actions={watch}>
            {hidden.length ? (
              <Facts facts={Object.fromEntries(hidden)} />
            ) : (
              <p class="muted">This exercise hides none.</p>
            )}
            <div class="row">
              <span class="muted">{plural(work.hand_ins_left, "hand-in")} left</span>
              {open && <Button onClick={allow}>Allow another</Button>}
            </div>
          </Card>
        )}
        <Comments {...props} />
      </div>
    </div>
  );
}

function Someones({ exercise, course, student }: { exercise: Exercise; course: Course; student: string }) {
  const query = useQuery(() => api("get", "/exercises/{id}/work", { id: exercise.id, student }), [], 10_000);
  const View = student ? Reading : Doing;
  return (
    <Loaded query={query}>
      {(work) => <View exercise={exercise} open={!course.archived_at} work={work} query={query} />}
    </Loaded>
  );
}

function Students({ course, chosen }: { course: string; chosen: string }) {
  const names =
    useQuery(() => api("get", "/courses/{id}/class", { id: course }), []).data?.students.map(
      ({ name }) => name,
    ) ?? [];
  const next = names[names.indexOf(chosen) + 1];
  return (
    <>
      <Choice
        label="Work of"
        value={chosen}
        options={[["", "Yourself, to try it"], ...names.map((name) => [name, name] as const)]}
        onChange={(student) => setQuery({ student })}
      />
      <Button
        icon="right"
        label="Next student"
        disabled={!next}
        onClick={() => setQuery({ student: next })}
      />
    </>
  );
}

export function ExercisePage({ id }: { id: string }) {
  const student = useStore(route).query.get("student") ?? "";
  const query = useQuery(async () => {
    const exercise = await api("get", "/exercises/{id}", { id });
    return { exercise, course: await api("get", "/courses/{id}", { id: exercise.course }) };
  }, []);
  return (
    <Loaded query={query}>
      {({ exercise, course }) => (
        <Page
          title={exercise.name}
          lead={
            <>
              <a href={link(["courses", course.id], { tab: student && "Class" })}>{course.name}</a> ·{" "}
              {plural(exercise.maximum, "point")}
              {exercise.due_at && ` · due ${dateTime(exercise.due_at)}`}
            </>
          }
          actions={course.role === "instructor" && <Students course={course.id} chosen={student} />}
        >
          {course.archived_at && <Banner tone="info">The course is archived, and can only be read.</Banner>}
          <Someones key={student} exercise={exercise} course={course} student={student} />
        </Page>
      )}
    </Loaded>
  );
}
