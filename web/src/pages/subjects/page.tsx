import { useState } from "preact/hooks";
import { api } from "../../api/client";
import { mayChange, useMe } from "../../api/lab";
import { type Query, useQuery } from "../../api/query";
import { go, link } from "../../lib/router";
import { dateTime, duration } from "../../lib/time";
import { number } from "../../lib/units";
import { Button } from "../../ui/button";
import { DataTable } from "../../ui/data-table";
import { confirmThen, openDialog } from "../../ui/dialog";
import { Card, Empty, Facts, Loaded, Page, Pager, State, Table } from "../../ui/parts";
import { SubjectImpedances } from "../impedance";
import { askToDetect } from "../review/detect";
import { ELECTRODE, SEXES, type Subject, SubjectForm } from "./form";

export function SubjectsPage() {
  const [offset, setOffset] = useState(0);
  const query = useQuery(() => api("get", "/subjects", { offset }), [offset]);
  const add = () =>
    openDialog("New subject", <SubjectForm onSaved={({ id }) => go(["subjects", id])} />, true);
  return (
    <Page
      title="Subjects"
      lead="The animals and people that sessions record, with their electrodes."
      actions={
        useMe().role !== "viewer" && (
          <Button look="primary" icon="plus" onClick={add}>
            New subject
          </Button>
        )
      }
    >
      <Card flush>
        <Loaded query={query}>
          {({ items: subjects }) =>
            subjects.length ? (
              <Table list label="Subjects" head={["Name", "Group", "Species", "Sex", "Implanted", "Owner"]}>
                {subjects.map((each) => (
                  <tr key={each.id}>
                    <td class="wraps">
                      <a class="strong" href={link(["subjects", each.id])}>
                        {each.name}
                      </a>
                    </td>
                    <td class="wraps">{each.group}</td>
                    <td class="wraps">{[each.species, each.strain].filter(Boolean).join(", ") || null}</td>
                    <td>{each.sex && SEXES[each.sex]}</td>
                    <td>{each.implant_date}</td>
                    <td>
                      {each.owner} {each.shared && <span class="muted">· shared</span>}
                    </td>
                  </tr>
                ))}
              </Table>
            ) : (
              <Empty title="No subjects yet">
                Add one, and then choose it on a rig or in a session's details.
              </Empty>
            )
          }
        </Loaded>
        {query.data && <Pager page={query.data} onChange={setOffset} />}
      </Card>
    </Page>
  );
}

function Sessions({ subject }: { subject: Subject }) {
  const me = useMe();
  const query = useQuery(() => api("get", "/sessions", { subject_id: subject.id, limit: 1000 }), [], 10_000);
  const mine = query.data?.items.filter((each) => mayChange(me, each)) ?? [];
  const actions = (
    <>
      <Button disabled={!mine.length} onClick={() => askToDetect(mine, () => go(["review"]))}>
        Detect in all
      </Button>
      <a class="button" href={link(["review"], { tab: "Results", subject: subject.id })}>
        Results
      </a>
    </>
  );
  return (
    <Card flush title="Sessions" actions={actions}>
      <Loaded query={query}>
        {({ items }) =>
          items.length ? (
            <Table list label="Sessions" head={["Name", "Began", "#Length", "State"]}>
              {items.map((each) => (
                <tr key={each.id}>
                  <td class="wraps">
                    <a href={link(["sessions", each.id])}>{each.name}</a>
                  </td>
                  <td>{dateTime(each.created_at)}</td>
                  <td class="number">{duration(each.duration_s)}</td>
                  <td>
                    <State state={each.state} />
                  </td>
                </tr>
              ))}
            </Table>
          ) : (
            <Empty title="No sessions yet">Choose this subject on a rig, or in a session's details.</Empty>
          )
        }
      </Loaded>
    </Card>
  );
}

function Details({ subject, query }: { subject: Subject; query: Query<Subject> }) {
  const { id, name, electrodes } = subject;
  const remove = () =>
    confirmThen(`Delete ${name}?`, "Only a subject that has no sessions can be deleted.", "Delete", () =>
      api("delete", "/subjects/{id}", { id }).then(() => go(["subjects"])),
    );
  const actions = mayChange(useMe(), subject) && (
    <>
      <Button icon="bin" label="Delete the subject" onClick={remove} />
      <Button
        icon="edit"
        onClick={() => openDialog("Subject", <SubjectForm subject={subject} onSaved={query.set} />, true)}
      >
        Edit
      </Button>
    </>
  );
  return (
    <Page title={name} lead={subject.description} actions={actions}>
      <div class="columns">
        <div class="stack">
          <Sessions subject={subject} />
          <Card flush title="Electrodes">
            {electrodes.length ? (
              <DataTable<Subject["electrodes"][number]>
                label="Electrodes"
                caption={name}
                rows={electrodes}
                columns={ELECTRODE.map(([key, title, unit]) => ({
                  title,
                  unit,
                  value: (row) => row[key] ?? null,
                }))}
              />
            ) : (
              <Empty title="None has been entered" />
            )}
          </Card>
          <SubjectImpedances subject={subject} />
        </div>
        <Card title="Details">
          <Facts
            facts={{
              Group: subject.group,
              Species: subject.species,
              Strain: subject.strain,
              Sex: subject.sex && SEXES[subject.sex],
              Weight: subject.weight_g && `${number(subject.weight_g, 5)} g`,
              Born: subject.birth_date,
              Implanted: subject.implant_date,
              Owner: `${subject.owner}${subject.shared ? ", shared with the lab" : ""}`,
            }}
          />
        </Card>
      </div>
    </Page>
  );
}

export function SubjectPage({ id }: { id: string }) {
  const query = useQuery(() => api("get", "/subjects/{id}", { id }), []);
  return <Loaded query={query}>{(subject) => <Details subject={subject} query={query} />}</Loaded>;
}
