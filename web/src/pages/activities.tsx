// For a course's instructors: its activities on Moodle or Canvas, and how their marks are getting there.
import { api } from "../api/client";
import { useQuery } from "../api/query";
import type { Schemas } from "../api/types";
import { dateTime } from "../lib/time";
import { Button } from "../ui/button";
import { Choice } from "../ui/form";
import { complain } from "../ui/notices";
import { Card, Table } from "../ui/parts";

type Activity = Schemas["Activity"];

function Marks({ activity: { graded, exercise, sent, waiting, unsent } }: { activity: Activity }) {
  if (!graded) return <span class="muted">None: the platform takes no marks for this activity</span>;
  if (!exercise) return <span class="muted">None until you choose an exercise</span>;
  const counts = [
    `${sent} sent`,
    waiting && `${waiting} waiting`,
    unsent.length && `${unsent.length} not sent`,
  ];
  const causes = new Map<string, Activity["unsent"]>();
  for (const mark of unsent) causes.set(mark.reason, [...(causes.get(mark.reason) ?? []), mark]);
  return (
    <>
      <span class={`state ${unsent.length ? "bad" : waiting ? "busy" : "good"}`}>
        {counts.filter(Boolean).join(", ")}
      </span>
      {[...causes].map(([reason, marks]) => (
        <p key={reason} class="flag warn">
          {marks.map(({ student }) => student).join(", ")}: {reason}
          {marks[0]?.next_try_at && ` The lab tries again on ${dateTime(marks[0].next_try_at)}.`}
        </p>
      ))}
    </>
  );
}

/** A course that no platform has opened shows nothing. */
export function Activities({ id, exercises }: { id: string; exercises: { id: string; name: string }[] }) {
  const query = useQuery(() => api("get", "/courses/{id}/activities", { id }), [id], 5000);
  if (!query.data?.length) return null;
  const options = [
    ["", "The course's page"] as const,
    ...exercises.map(({ id, name }) => [id, name] as const),
  ];
  const choose = (activity: string, exercise: string) =>
    api("patch", "/courses/{id}/activities/{activity}", { id, activity }, { exercise: exercise || null })
      .catch(complain)
      .then(query.reload);
  const send = (activity: string) =>
    api("post", "/courses/{id}/activities/{activity}/send", { id, activity }).then(query.reload);
  return (
    <Card title="Activities on your course platform" flush>
      <Table list csv={false} label="Activities" head={["Activity", "Opens", "Marks", ""]}>
        {query.data.map((activity) => (
          <tr key={activity.id}>
            <td class="wraps">
              <span class="strong">{activity.name}</span> <span class="tag">{activity.platform}</span>
            </td>
            <td>
              <Choice
                bare
                label={`What ${activity.name} opens`}
                value={activity.exercise ?? ""}
                options={options}
                onChange={(exercise) => choose(activity.id, exercise)}
              />
            </td>
            <td class="wraps">
              <Marks activity={activity} />
            </td>
            <td class="actions">
              {activity.unsent.some((mark) => mark.next_try_at) && (
                <Button onClick={() => send(activity.id)}>Send now</Button>
              )}
            </td>
          </tr>
        ))}
      </Table>
    </Card>
  );
}
