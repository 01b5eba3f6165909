import { useState } from "preact/hooks";
import { api } from "../../api/client";
import { labNow } from "../../api/lab";
import { useQuery } from "../../api/query";
import { go, link } from "../../lib/router";
import { words } from "../../lib/units";
import { Button } from "../../ui/button";
import { openDialog } from "../../ui/dialog";
import { type Entries, Field, Form } from "../../ui/form";
import { Card, Empty, Loaded, Page, Pager, Table } from "../../ui/parts";
import { fromField, toField } from "./parts";

const LINK_MS = 30 * 86_400_000;

function NewCourse() {
  const create = async (entries: Entries) => {
    const [name, seats] = [entries.text("name"), entries.number("seats")!];
    const link_ends_at = fromField(entries.text("link_ends_at"));
    go(["courses", (await api("post", "/courses", {}, { name, seats, link_ends_at })).id]);
  };
  return (
    <Form submit="Create course" onSubmit={create}>
      <p class="muted">
        You get one link. Whoever opens it gets an account and a simulated rig of each implant.
      </p>
      <Field label="Name" name="name" required />
      <Field label="Seats" name="seats" type="number" initial={30} min={1} step={1} required />
      <Field
        label="The link ends"
        name="link_ends_at"
        type="datetime-local"
        initial={toField(labNow() + LINK_MS)}
        help="Those who have joined by then stay."
      />
    </Form>
  );
}

export function CoursesPage() {
  const [offset, setOffset] = useState(0);
  const query = useQuery(() => api("get", "/courses", { offset }), [offset]);
  const add = query.data?.may_create && (
    <Button icon="plus" onClick={() => openDialog("New course", <NewCourse />)}>
      New course
    </Button>
  );
  return (
    <Page title="Courses" lead="Those that you take or teach." actions={add}>
      <Card flush>
        <Loaded query={query}>
          {(page) =>
            !page.total ? (
              <Empty title="No courses yet">To take one, open the link that your instructor sent.</Empty>
            ) : (
              <>
                <Table
                  list
                  csv={false}
                  label="Courses"
                  head={["Name", "You are", "Instructors", "#Students"]}
                >
                  {page.items.map((course) => (
                    <tr key={course.id}>
                      <td class="wraps">
                        <a class="strong" href={link(["courses", course.id])}>
                          {course.name}
                        </a>{" "}
                        {course.archived_at && <span class="tag">Archived</span>}
                      </td>
                      <td>{words(course.role)}</td>
                      <td class="wraps">{course.instructors.join(", ")}</td>
                      <td class="number">
                        {course.students} of {course.seats}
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
    </Page>
  );
}
