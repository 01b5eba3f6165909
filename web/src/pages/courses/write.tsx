// Writing an exercise, checked as it is typed, beside what students will see of it.
import { useState } from "preact/hooks";
import { api, asProblem, Problem } from "../../api/client";
import { useQuery } from "../../api/query";
import type { Schemas } from "../../api/types";
import { go, link, route } from "../../lib/router";
import { recall, remember, useSettled } from "../../lib/store";
import { plural } from "../../lib/units";
import { Button } from "../../ui/button";
import { Check, type Entries, Field, Form } from "../../ui/form";
import { Card, Loaded, Page, Table } from "../../ui/parts";
import { Editor } from "../protocols/editor";
import { type Exercise, fromField, toField, toleranceOf } from "./parts";
import { Prose } from "./prose";

const FIRST = `name: The amplifier's gain
rig: multimodal
text: |
  A generator gives your chip a sine wave with a peak of 500 µV.
  Record it, and measure its size.
settings:
  source: {kind: sine, amplitude_uv: 500}
hidden:
  gain_error_percent: {low: -30, high: 30}
hand_ins: 3
questions:
  - id: peak
    text: What peak does your chip report?
    unit: µV
    answer: 500 * (1 + gain_error_percent / 100)
    tolerance_percent: 2
    points: 2
  - id: why
    text: Why must every chip be calibrated?
`;

interface Props {
  course: string;
  first: string;
  existing: Exercise | null;
  traits: Schemas["Trait"][];
}

function Writer({ course, first, existing, traits }: Props) {
  // What was typed outlasts a reload, as long as it began from the same text.
  const key = `exercise/${course}/${existing?.id ?? "new"}`;
  const kept = recall<{ first: string; text: string } | null>(key, null);
  const [text, setText] = useState(kept?.first === first ? kept.text : first);
  const edit = (text: string) => {
    setText(text);
    remember(key, { first, text });
  };
  const settled = useSettled(text, 400);
  const check = useQuery(
    () => api("post", "/exercises/check", {}, { exercise: settled }).catch(asProblem),
    [settled],
  );
  const fault = check.data instanceof Problem ? check.data : null;
  const shown = check.data instanceof Problem ? null : check.data;
  const save = async (entries: Entries) => {
    const body = {
      exercise: text,
      published: entries.checked("published"),
      due_at: fromField(entries.text("due_at")),
    };
    if (existing) await api("patch", "/exercises/{id}", { id: existing.id }, body);
    else await api("post", "/exercises", {}, { ...body, course });
    remember(key, null);
    go(["courses", course]);
  };
  const undo = text !== first && <Button onClick={() => edit(first)}>Discard changes</Button>;
  return (
    <>
      <div class="columns even">
        <Card title="Editor" actions={undo} flush>
          <Editor
            label="Exercise"
            text={text}
            line={fault?.extra.line}
            fault={fault?.message}
            onChange={edit}
          />
          <div class="card-body">
            <Form submit={existing ? "Save exercise" : "Add exercise"} onSubmit={save}>
              <Field
                label="Due"
                name="due_at"
                type="datetime-local"
                initial={toField(existing?.due_at ?? null)}
                help="Optional. Later hand-ins are taken, and shown as late."
              />
              <Check name="published" initial={existing?.published ?? true}>
                Students can see it
              </Check>
            </Form>
          </div>
        </Card>
        <Card title="What students see">
          {shown ? (
            <>
              <h3>{shown.name}</h3>
              <Prose text={shown.text} />
              <ol class="prose">
                {shown.questions.map((each) => (
                  <li key={each.id}>
                    {each.text}{" "}
                    <span class="muted">
                      {plural(each.points, "point")},{" "}
                      {each.kind === "text" ? "marked by you" : toleranceOf(each)}.
                    </span>
                  </li>
                ))}
              </ol>
            </>
          ) : (
            <p class="muted">{fault ? "Mend the fault to see it." : "Checking…"}</p>
          )}
        </Card>
      </div>
      <Card title="What an exercise can hide" flush>
        <Table list csv={false} label="What an exercise can hide" head={["Name", "Means", "Limits", "Rigs"]}>
          {traits.map(({ name, description, low, high, unit, models }) => (
            <tr key={name}>
              <td>
                <code>{name}</code>
              </td>
              <td class="wraps">{description}</td>
              <td>
                {low} to {high} {unit}
              </td>
              <td>{models.join(", ")}</td>
            </tr>
          ))}
        </Table>
      </Card>
    </>
  );
}

export function WriteExercise({ course }: { course: string }) {
  const [id, example] = ["exercise", "example"].map((name) => route.value.query.get(name));
  const query = useQuery(
    () => Promise.all([api("get", "/exercises/library"), id ? api("get", "/exercises/{id}", { id }) : null]),
    [],
  );
  return (
    <Page
      title={id ? "Edit the exercise" : "New exercise"}
      lead={
        id
          ? "What has been handed in is marked afresh."
          : "Each student gets their own hidden values to measure."
      }
      actions={
        <a class="button" href={link(["courses", course])}>
          Back to the course
        </a>
      }
    >
      <Loaded query={query}>
        {([{ examples, traits }, existing]) => (
          <Writer
            course={course}
            first={existing?.source ?? examples.find((each) => each.id === example)?.source ?? FIRST}
            existing={existing}
            traits={traits}
          />
        )}
      </Loaded>
    </Page>
  );
}
