// What was handed in, with its points. An instructor also sees the right answers, and marks here.
import { useState } from "preact/hooks";
import { api, url } from "../../api/client";
import type { Schemas } from "../../api/types";
import { link } from "../../lib/router";
import { dateTime } from "../../lib/time";
import { number } from "../../lib/units";
import { Choice, type Entries, Field, Form } from "../../ui/form";
import { tell } from "../../ui/notices";
import { Card } from "../../ui/parts";
import { type Exercise, type Question, toleranceOf, type Work } from "./parts";

type HandIn = Schemas["HandIn"];

function Answer({ question, handIn, right }: { question: Question; handIn: HandIn; right?: number }) {
  const [answer, points] = [handIn.answers[question.id], handIn.points[question.id]];
  const tone = points == null ? "warn" : points === question.points ? "good" : points ? "busy" : "bad";
  return (
    <div class="answer">
      <p class="muted">{question.text}</p>
      <div class="row nowrap">
        <p class="written">
          {answer === undefined ? "No answer" : `${answer} ${question.unit}`}
          {right !== undefined && (
            <span class="muted">
              {" "}
              · right: {number(right, 5)} {question.unit}, {toleranceOf(question)}
            </span>
          )}
        </p>
        <span class="spacer" />
        <span class={`state ${tone}`}>
          {points == null ? "To be marked" : `${points} of ${question.points}`}
        </span>
      </div>
    </div>
  );
}

interface Props {
  exercise: Exercise;
  work: Work;
  /** Set for an instructor who may mark it. */
  onMarked?(work: Work): void;
}

export function Handed({ exercise: { id, questions, maximum }, work, onMarked }: Props) {
  const [chosen, setChosen] = useState({ number: 0, of: 0 });
  const count = work.hand_ins.length;
  const handIn = work.hand_ins[(chosen.of === count ? chosen.number : count) - 1];
  if (!handIn) return null;
  const marking = onMarked && handIn.number === count;
  const mark = async (entries: Entries) => {
    const points = Object.fromEntries(
      questions.map((each) => [each.id, entries.number(`points.${each.id}`)]),
    );
    onMarked!(
      await api("patch", "/exercises/{id}/work", { id }, { student: work.student, number: count, points }),
    );
    tell("The points are saved.");
  };
  const answers = questions.map((each) => (
    <div key={each.id} class={marking ? "marking" : ""}>
      <Answer question={each} handIn={handIn} right={work.solution?.answers[each.id]} />
      {marking && (
        <Field
          label="Your points"
          name={`points.${each.id}`}
          type="number"
          min={0}
          max={each.points}
          placeholder={each.kind === "number" ? "The lab's" : ""}
          initial={handIn.marked.includes(each.id) ? handIn.points[each.id] : null}
        />
      )}
    </div>
  ));
  const earlier = count > 1 && (
    <Choice
      bare
      label="Hand-in to show"
      value={handIn.number}
      options={work.hand_ins.map(({ number }) => [
        number,
        `Hand-in ${number}${number === count ? ", which counts" : ""}`,
      ])}
      onChange={(number) => setChosen({ number: Number(number), of: count })}
    />
  );
  return (
    <Card title={`Handed in: ${handIn.score} of ${maximum}`} actions={earlier}>
      <p class="muted">
        {dateTime(handIn.created_at)} {handIn.late && <span class="flag warn">Late</span>}
      </p>
      {marking ? (
        <Form key={handIn.id} submit="Save points" onSubmit={mark}>
          {answers}
        </Form>
      ) : (
        answers
      )}
      {handIn.sessions.length > 0 && (
        <div class="row">
          <span class="muted">Sessions</span>
          {handIn.sessions.map((each) =>
            each.name === null ? (
              <span key={each.id}>One that was deleted</span>
            ) : (
              <a key={each.id} href={link(["sessions", each.id])}>
                {each.name}
              </a>
            ),
          )}
        </div>
      )}
      {handIn.plots.map((plot) => {
        const [address, name] = [
          url("/exercises/{id}/plots/{plot}", { id, plot }),
          work.plots.find((each) => each.id === plot)?.name,
        ];
        return name === undefined ? (
          <p key={plot} class="muted">
            A plot that was deleted
          </p>
        ) : (
          <a key={plot} href={address} target="_blank" rel="noopener">
            <img class="handed-plot" src={address} alt={name} />
          </a>
        );
      })}
    </Card>
  );
}
