import { useState } from "preact/hooks";
import { api } from "../api/client";
import { labStatus, mayChange, useMe } from "../api/lab";
import type { Rig, Schemas } from "../api/types";
import { go, link } from "../lib/router";
import { when } from "../lib/time";
import { describeStreams } from "../plot/lanes";
import { Button } from "../ui/button";
import { closeDialog, confirmThen, openDialog } from "../ui/dialog";
import { type Entries, Field, Form } from "../ui/form";
import { Empty, Facts, Loaded, Origin, Page, State } from "../ui/parts";
import { ReportLink } from "./characterization";
import { GuideOffer } from "./guide";
import { useRigs } from "./rigs";
import { LatestSessions } from "./sessions/list";

const OWN_CHIP = "twin";

function NewRig({ rigs }: { rigs: Rig[] }) {
  const [model, setModel] = useState("");
  const { models = [], limits = {} } = labStatus.value ?? {};
  const title = (model: string) => rigs.find((rig) => rig.model === model)?.title ?? model;
  const create = async (entries: Entries, form: HTMLFormElement) => {
    const file = new FormData(form).get("chip");
    const body = {
      model: entries.text("model") as Schemas["NewRig"]["model"],
      name: entries.text("name") || null,
      // One character over the lab's limit is enough for it to refuse a wrong file.
      chip: file instanceof File ? (await file.slice(0, 1e6).text()).slice(0, 100_001) : null,
    };
    go(["rigs", (await api("post", "/rigs", {}, body)).id]);
  };
  return (
    <Form submit="Create rig" onSubmit={create}>
      <p class="muted">
        A simulated rig with no queue, which only you and the admins see. You can have {limits.private_rigs}.
      </p>
      <Field
        label="Model"
        name="model"
        options={[
          ...models.map((model) => [model, `${model}: ${title(model)}`] as const),
          [OWN_CHIP, "Your own chip, from a file"],
        ]}
        onChoose={setModel}
      />
      {model === OWN_CHIP && (
        <Field
          label="Chip file"
          name="chip"
          type="file"
          help="A .toml file, as implantlab fit writes."
          required
        />
      )}
      <Field label="Name" name="name" placeholder="Optional" />
    </Form>
  );
}

function OwnerTools({ rig: { id, name }, reload }: { rig: Rig; reload(): Promise<void> }) {
  const rename = (entries: Entries) =>
    api("patch", "/rigs/{id}", { id }, { name: entries.text("name") })
      .then(reload)
      .then(closeDialog);
  const form = (
    <Form submit="Rename" onSubmit={rename}>
      <Field label="Name" name="name" initial={name} required />
    </Form>
  );
  const remove = () => api("delete", "/rigs/{id}", { id }).then(reload);
  return (
    <>
      <Button
        look="quiet"
        icon="edit"
        label={`Rename ${name}`}
        onClick={() => openDialog("Rename the rig", form)}
      />
      <Button
        look="quiet"
        icon="bin"
        label={`Delete ${name}`}
        onClick={() => confirmThen(`Delete ${name}?`, "Its sessions stay.", "Delete rig", remove)}
      />
    </>
  );
}

function RigCard({ rig, reload }: { rig: Rig; reload(): Promise<void> }) {
  const me = useMe();
  const holder = rig.holder === me.name ? "You" : (rig.holder ?? "Nobody");
  return (
    <article class="card rig-card">
      <div class="row nowrap">
        <h3>
          <a href={link(["rigs", rig.id])}>{rig.name}</a>
        </h3>
        <Origin simulated={rig.simulated} />
        <span class="spacer" />
        <State state={rig.state} />
      </div>
      <p>
        {rig.title !== rig.name && <strong>{rig.title}. </strong>}
        <span class="muted">{rig.description}</span>
      </p>
      {rig.problem && <p class="flag bad">{rig.problem}</p>}
      <Facts
        facts={{
          Signals: describeStreams(rig.streams) || "Known once it starts",
          Holder: rig.run
            ? `${holder}, with a run`
            : rig.session?.unattended
              ? `${holder}, left recording`
              : holder,
          Queue: rig.queue.join(", ") || "Empty",
          Booked: rig.booking && `${rig.booking.owner}, ${when(rig.booking.start)}`,
          Host: rig.host,
          Owner: rig.owner !== me.name && rig.owner,
        }}
      />
      <footer class="row">
        <a href={link(["sessions"], { rig: rig.id })}>Sessions</a>
        {!rig.owner && <a href={link(["bookings"], { rig: rig.id })}>Calendar</a>}
        <ReportLink rig={rig} />
        <span class="spacer" />
        {rig.owner && !rig.course && mayChange(me, rig) && <OwnerTools rig={rig} reload={reload} />}
      </footer>
    </article>
  );
}

export function LabPage() {
  const me = useMe();
  const { query, showAll } = useRigs({ everyMs: 3000 });
  const groups = (rigs: Rig[]) =>
    Object.entries({
      "Shared rigs": rigs.filter((rig) => !rig.owner),
      "Your private rigs": rigs.filter((rig) => rig.owner === me.name),
      "Other people's private rigs": rigs.filter((rig) => rig.owner && rig.owner !== me.name),
    }).filter(([, some]) => some.length);
  const add = me.role !== "viewer" && (
    <Button icon="plus" onClick={() => openDialog("New private rig", <NewRig rigs={query.data ?? []} />)}>
      New private rig
    </Button>
  );
  return (
    <Page title="Lab" lead="Open a rig to watch it. Take it to set it up and record." actions={add}>
      {query.data && <GuideOffer rigs={query.data} />}
      <Loaded query={query}>
        {(rigs) =>
          rigs.length ? (
            groups(rigs).map(([title, some]) => (
              <section key={title} class="stack tight">
                <h2 class="eyebrow">{title}</h2>
                <div class="rig-cards">
                  {some.map((rig) => (
                    <RigCard key={rig.id} rig={rig} reload={query.reload} />
                  ))}
                </div>
              </section>
            ))
          ) : (
            <Empty title="The lab has no rigs">An admin declares them in lab.toml.</Empty>
          )
        }
      </Loaded>
      {showAll}
      {query.data && <LatestSessions />}
    </Page>
  );
}
