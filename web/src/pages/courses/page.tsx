import { api } from "../../api/client";
import { useMe } from "../../api/lab";
import { type Query, useQuery } from "../../api/query";
import { link, route, setQuery } from "../../lib/router";
import { useStore } from "../../lib/store";
import { dateTime } from "../../lib/time";
import { Button } from "../../ui/button";
import { confirmThen } from "../../ui/dialog";
import { Banner, Card, Empty, Loaded, Page, State, Table, Tabs } from "../../ui/parts";
import { Activities } from "../activities";
import { useRigs } from "../rigs";
import { Class } from "./class";
import { type Course, type Exercise, MarkText } from "./parts";
import { CourseSettings, JoinLink } from "./settings";

const TABS = ["Exercises", "Class", "Settings"];

function Exercises({ course, all, reload }: { course: Course; all: Exercise[]; reload(): Promise<void> }) {
  const teaches = course.role === "instructor";
  const tools = ({ id, name, published }: Exercise) => (
    <div class="row tight nowrap">
      <Button onClick={() => api("patch", "/exercises/{id}", { id }, { published: !published }).then(reload)}>
        {published ? "Withdraw" : "Publish"}
      </Button>
      <a
        class="button"
        href={link(["courses", course.id, "write"], { exercise: id })}
        aria-label={`Edit ${name}`}
      >
        Edit
      </a>
      <Button
        look="quiet"
        icon="bin"
        label={`Delete ${name}`}
        onClick={() =>
          confirmThen(`Delete ${name}?`, "Its rigs go too. Their sessions stay.", "Delete exercise", () =>
            api("delete", "/exercises/{id}", { id }).then(reload),
          )
        }
      />
    </div>
  );
  return (
    <Card title="Exercises" flush>
      {!all.length ? (
        <Empty title="No exercises yet">{teaches && "Add one that is ready, or write your own."}</Empty>
      ) : (
        <Table
          list
          csv={false}
          label="Exercises"
          head={["Name", "Due", ...(teaches ? ["#Points", ""] : ["Your mark"])]}
        >
          {all.map((each) => (
            <tr key={each.id}>
              <td class="wraps">
                <a class="strong" href={link(["exercises", each.id])}>
                  {each.name}
                </a>{" "}
                {!each.published && <span class="tag">Not published</span>}
              </td>
              <td>{each.due_at ? dateTime(each.due_at) : <span class="muted">No date</span>}</td>
              {teaches ? (
                <>
                  <td class="number">{each.maximum}</td>
                  <td>{!course.archived_at && tools(each)}</td>
                </>
              ) : (
                <td>
                  <MarkText mark={each.mark} maximum={each.maximum} />{" "}
                  {each.mark?.last_comment_by === "instructor" && <span class="flag">Comment</span>}
                </td>
              )}
            </tr>
          ))}
        </Table>
      )}
    </Card>
  );
}

function Library({ course, all, reload }: { course: string; all: Exercise[]; reload(): Promise<void> }) {
  const query = useQuery(() => api("get", "/exercises/library"), []);
  const write = (
    <a class="button" href={link(["courses", course, "write"])}>
      Write your own
    </a>
  );
  return (
    <Card title="Ready to use" actions={write} flush>
      <Loaded query={query}>
        {({ examples }) => (
          <ul class="examples">
            {examples.map(({ id, name, rig }) => (
              <li key={id}>
                <a
                  href={link(["courses", course, "write"], { example: id })}
                  title="Read and change it first"
                >
                  {name}
                  <span class="help">{rig}</span>
                </a>
                <Button
                  label={`Add ${name}`}
                  disabled={all.some((each) => each.name === name)}
                  onClick={() => api("post", "/exercises", {}, { course, example: id }).then(reload)}
                >
                  Add
                </Button>
              </li>
            ))}
          </ul>
        )}
      </Loaded>
    </Card>
  );
}

function OwnRigs() {
  const me = useMe();
  const rigs = useRigs().query.data;
  const own = rigs?.filter((rig) => rig.owner === me.name && !rig.exercise);
  if (!own?.length) return null;
  return (
    <Card title="Your rigs">
      <p class="muted">For trying things out. Each exercise gives you a rig of its own.</p>
      {own.map((rig) => (
        <div key={rig.id} class="row nowrap">
          <a href={link(["rigs", rig.id])}>{rig.title}</a>
          <span class="spacer" />
          <State state={rig.state} />
        </div>
      ))}
    </Card>
  );
}

function Content({ course, query }: { course: Course; query: Query<Course> }) {
  const asked = useStore(route).query.get("tab") ?? "";
  const exercises = useQuery(() => api("get", "/exercises", { course: course.id }), [], 20_000);
  const [tab, open] = [TABS.includes(asked) ? asked : "Exercises", !course.archived_at];
  const list = (all: Exercise[]) => (
    <div class="columns">
      <Exercises course={course} all={all} reload={exercises.reload} />
      {course.role === "student" ? (
        <OwnRigs />
      ) : (
        open && <Library course={course.id} all={all} reload={exercises.reload} />
      )}
    </div>
  );
  return (
    <Page title={course.name} lead={`Taught by ${course.instructors.join(", ")}.`}>
      {!open && <Banner tone="info">This course is archived, and can only be read.</Banner>}
      {open && course.role === "instructor" && <JoinLink course={course} query={query} />}
      <Loaded query={exercises}>
        {({ items }) =>
          course.role === "student" ? (
            list(items)
          ) : (
            <Tabs label="Course" names={TABS} chosen={tab} onChange={(tab) => setQuery({ tab })}>
              {tab === "Class" ? (
                <Class course={course} exercises={items} reload={query.reload} />
              ) : tab === "Settings" ? (
                <CourseSettings course={course} query={query} />
              ) : (
                <div class="stack">
                  {list(items)}
                  <Activities id={course.id} exercises={items} />
                </div>
              )}
            </Tabs>
          )
        }
      </Loaded>
    </Page>
  );
}

export function CoursePage({ id }: { id: string }) {
  const query = useQuery(() => api("get", "/courses/{id}", { id }), [], 8000);
  return <Loaded query={query}>{(course) => <Content course={course} query={query} />}</Loaded>;
}
