// A student's answers, with the sessions and plots that go with them.
import { useRef } from "preact/hooks";
import { api, Problem, url } from "../../api/client";
import { labStatus, useMe } from "../../api/lab";
import { useQuery } from "../../api/query";
import { useRemembered } from "../../lib/store";
import { when } from "../../lib/time";
import { plural } from "../../lib/units";
import { Button } from "../../ui/button";
import { Check, Field, Form } from "../../ui/form";
import { complain, tell } from "../../ui/notices";
import { Card } from "../../ui/parts";
import { type Exercise, toleranceOf, type Work } from "./parts";

const LISTED_SESSIONS = 30;
const WIDEST_PX = 2400;

/** Any picture that the browser reads, as a PNG in base 64 that is small enough for one request. */
async function asPng(file: File): Promise<string> {
  const picture = await createImageBitmap(file).catch(() => {
    throw new Problem(`${file.name} is not a picture that can be read. Save the plot as PNG.`, 400);
  });
  const room = 1000 * (labStatus.value?.limits.max_body_kb ?? 1000) - 2000;
  const canvas = document.createElement("canvas");
  for (let scale = Math.min(1, WIDEST_PX / Math.max(picture.width, picture.height)); ; scale *= 0.75) {
    canvas.width = Math.ceil(picture.width * scale);
    canvas.height = Math.ceil(picture.height * scale);
    canvas.getContext("2d")!.drawImage(picture, 0, 0, canvas.width, canvas.height);
    const png = canvas.toDataURL("image/png").split(",")[1]!;
    if (png.length <= room || canvas.width < 100) return png;
  }
}

interface Props {
  exercise: Exercise;
  work: Work;
  reload(): Promise<void>;
}

export function Answers({ exercise: { id, questions, source }, work, reload }: Props) {
  const me = useMe();
  const file = useRef<HTMLInputElement>(null);
  const latest = work.hand_ins.at(-1);
  // Students go back and forth between this page and their rig, so what they have typed is kept.
  const [draft, change] = useRemembered(`answers/${me.name}/${id}`, {
    typed: Object.fromEntries(
      Object.entries(latest?.answers ?? {}).map(([key, each]) => [key, String(each)]),
    ),
    sessions: latest?.sessions.map((each) => each.id) ?? [],
    leftOut: [] as string[],
  });
  const own =
    useQuery(() => api("get", "/sessions", { owner: me.name, limit: 200 }), [], 10_000).data?.items ?? [];
  const fromHere = (session: (typeof own)[number]) => Number(session.rig === work.rig);
  const sessions = own
    .filter(({ state }) => state !== "recording")
    .sort((a, b) => fromHere(b) - fromHere(a))
    .filter((each, at) => at < LISTED_SESSIONS || draft.sessions.includes(each.id));
  const toggled = (ids: string[], one: string, within: boolean) => [
    ...ids.filter((each) => each !== one),
    ...(within ? [one] : []),
  ];

  const addPlots = async (files: File[]) => {
    for (const each of files)
      await api(
        "post",
        "/exercises/{id}/plots",
        { id },
        { name: each.name.slice(0, 200), png: await asPng(each) },
      );
  };
  const handIn = async () => {
    const answers = questions.flatMap(({ id, kind }) => {
      const text = draft.typed[id]?.trim();
      return text ? [[id, kind === "number" ? Number(text) : text]] : [];
    });
    const body = {
      answers: Object.fromEntries(answers),
      sessions: sessions.map((each) => each.id).filter((each) => draft.sessions.includes(each)),
      plots: work.plots.map((each) => each.id).filter((each) => !draft.leftOut.includes(each)),
    };
    await api("post", "/exercises/{id}/hand-ins", { id }, body);
    await reload();
    tell("Handed in.");
  };
  const typed = ({ target }: Event) => {
    const { name, value } = target as HTMLInputElement;
    if (name.startsWith("answers."))
      change({ typed: { ...draft.typed, [name.slice("answers.".length)]: value } });
  };
  const trying = source !== null;
  const left = trying
    ? "You teach this course, so this gives no marks."
    : `${plural(work.hand_ins_left, "hand-in")} left. The latest counts.`;
  return (
    <Card title="Your answers">
      <div onInput={typed}>
        <Form
          submit="Hand in"
          disabled={!work.hand_ins_left && !trying}
          extra={<span class="muted">{left}</span>}
          onSubmit={handIn}
        >
          {questions.map((each) => (
            <Field
              key={each.id}
              label={each.text}
              name={`answers.${each.id}`}
              type={each.kind === "number" ? "number" : "lines"}
              initial={draft.typed[each.id]}
              help={`${each.unit && `In ${each.unit}. `}${plural(each.points, "point")}${each.kind === "number" ? ` if it is right ${toleranceOf(each)}` : ", from your instructor"}.`}
            />
          ))}
          <fieldset class="attached">
            <legend>Sessions</legend>
            {!sessions.length && <p class="help">Those that you record are listed here.</p>}
            {sessions.map((each) => (
              <Check
                key={each.id}
                checked={draft.sessions.includes(each.id)}
                onChange={(on) => change({ sessions: toggled(draft.sessions, each.id, on) })}
              >
                {each.name}
                <span class="muted">
                  {when(each.created_at)}
                  {!fromHere(each) && ", another rig"}
                </span>
              </Check>
            ))}
          </fieldset>
          <fieldset class="attached">
            <legend>Plots</legend>
            {work.plots.map(({ id: plot, name }) => (
              <div key={plot} class="row nowrap">
                <Check
                  checked={!draft.leftOut.includes(plot)}
                  onChange={(on) => change({ leftOut: toggled(draft.leftOut, plot, !on) })}
                >
                  <img class="thumbnail" src={url("/exercises/{id}/plots/{plot}", { id, plot })} alt="" />
                  {name}
                </Check>
                {!latest?.plots.includes(plot) && (
                  <Button
                    look="quiet"
                    icon="bin"
                    label={`Delete ${name}`}
                    onClick={() => api("delete", "/exercises/{id}/plots/{plot}", { id, plot }).then(reload)}
                  />
                )}
              </div>
            ))}
            <input
              ref={file}
              type="file"
              accept="image/png,image/jpeg,image/webp"
              aria-label="Plot files"
              multiple
              hidden
              onChange={({ currentTarget }) => {
                addPlots([...currentTarget.files!])
                  .catch(complain)
                  .then(reload);
                currentTarget.value = "";
              }}
            />
            <div class="row">
              <Button icon="upload" onClick={() => file.current!.click()}>
                Add a plot
              </Button>
              <span class="help">Every plot in the lab has a PNG button.</span>
            </div>
          </fieldset>
        </Form>
      </div>
    </Card>
  );
}
