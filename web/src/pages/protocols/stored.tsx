// Protocols that are kept in the lab: the list, storing the editor's text, and one protocol's versions.
import { useState } from "preact/hooks";
import { api } from "../../api/client";
import { mayChange, useMe } from "../../api/lab";
import { useQuery } from "../../api/query";
import type { Schemas } from "../../api/types";
import { dateTime } from "../../lib/time";
import { Button } from "../../ui/button";
import { closeDialog, confirmThen, openDialog } from "../../ui/dialog";
import { Check, type Entries, Field, Form } from "../../ui/form";
import { tell } from "../../ui/notices";
import { Card, Empty, Loaded, Pager, Table } from "../../ui/parts";
import type { Draft } from "./draft";

type Detail = Schemas["StoredProtocolDetail"];
const LISTED = 8;

/** A course that is not among one's own is still offered, so that saving cannot unshare it by accident. */
function Sharing({ of }: { of?: Detail }) {
  const courses = useQuery(() => api("get", "/courses"), []).data?.items;
  const options = new Map([["", "None"], ...(of?.course ? [[of.course, "Its course"] as const] : [])]);
  for (const { id, name } of courses ?? []) options.set(id, name);
  return (
    <>
      {options.size > 1 && (
        <Field label="Share with a course" name="course" initial={of?.course} options={[...options]} />
      )}
      <Check name="shared" initial={of?.shared}>
        Share with the whole lab
      </Check>
    </>
  );
}
const sharing = (entries: Entries) => ({
  course: entries.text("course") || null,
  shared: entries.checked("shared"),
});

function Store({ draft, onStored }: { draft: Draft; onStored(stored: Detail): void }) {
  const from = draft.stored;
  const [anew, setAnew] = useState(!from?.mine);
  const store = async (entries: Entries) => {
    const body = { protocol: draft.text, note: entries.text("note") };
    const stored = anew
      ? await api(
          "post",
          "/protocols/stored",
          {},
          { ...body, name: entries.text("name") || null, ...sharing(entries) },
        )
      : await api(
          "patch",
          "/protocols/stored/{id}",
          { id: from!.id },
          { ...body, from_version: from!.latest },
        );
    closeDialog();
    onStored(stored);
    tell(`Stored as version ${stored.latest} of ${stored.name}.`);
  };
  return (
    <Form submit={anew ? "Store" : "Store as the next version"} onSubmit={store}>
      {from?.mine && (
        <Check checked={anew} onChange={setAnew}>
          As a new protocol, and not as a version of {from.name}
        </Check>
      )}
      {anew && <Field label="Name" name="name" placeholder="The protocol's own" />}
      <Field label="Note" name="note" placeholder="Optional: what this version changes" />
      {anew && <Sharing />}
    </Form>
  );
}

function Versions({
  id,
  onOpen,
  reload,
}: {
  id: string;
  onOpen(version: number): unknown;
  reload(): unknown;
}) {
  const me = useMe();
  const query = useQuery(() => api("get", "/protocols/stored/{id}", { id }), []);
  const change = (entries: Entries) =>
    api("patch", "/protocols/stored/{id}", { id }, { name: entries.text("name"), ...sharing(entries) })
      .then(reload)
      .then(closeDialog);
  const remove = ({ name }: Detail) =>
    confirmThen(
      `Delete ${name}?`,
      "All its versions go. Its runs keep their own copies.",
      "Delete protocol",
      () => api("delete", "/protocols/stored/{id}", { id }).then(reload),
    );
  return (
    <Loaded query={query}>
      {(stored) => (
        <div class="stack">
          <Table csv={false} label="Versions" head={["Version", "Stored", "Note", ""]}>
            {[...stored.versions].reverse().map(({ number, created_at, note }) => (
              <tr key={number}>
                <td>{number}</td>
                <td>{dateTime(created_at)}</td>
                <td class="written">{note}</td>
                <td>
                  <Button label={`Open version ${number}`} onClick={() => onOpen(number)}>
                    Open
                  </Button>
                </td>
              </tr>
            ))}
          </Table>
          {mayChange(me, stored) && (
            <Form
              submit="Save"
              onSubmit={change}
              extra={<Button onClick={() => remove(stored)}>Delete</Button>}
            >
              <Field label="Name" name="name" initial={stored.name} required />
              <Sharing of={stored} />
            </Form>
          )}
        </div>
      )}
    </Loaded>
  );
}

interface Props {
  draft: Draft;
  onLoad(text: string, more: Partial<Draft>): void;
  onStored(draft: Draft): void;
}

export function Stored({ draft, onLoad, onStored }: Props) {
  const me = useMe();
  const [offset, setOffset] = useState(0);
  const query = useQuery(() => api("get", "/protocols/stored", { offset, limit: LISTED }), [offset]);
  const origin = (from: Detail) => ({
    id: from.id,
    name: from.name,
    latest: from.latest,
    mine: mayChange(me, from),
  });
  const open = async (id: string, version?: number) => {
    const stored = await api("get", "/protocols/stored/{id}", { id, version });
    closeDialog();
    onLoad(stored.source, { stored: origin(stored) });
  };
  const stored = (detail: Detail) => {
    onStored({ ...draft, loaded: draft.text, stored: origin(detail) });
    query.reload();
  };
  const store = me.role !== "viewer" && (
    <Button onClick={() => openDialog("Store the protocol", <Store draft={draft} onStored={stored} />)}>
      Store this one
    </Button>
  );
  return (
    <Card title="Stored protocols" actions={store} flush>
      <Loaded query={query}>
        {(page) =>
          !page.total ? (
            <Empty title="None yet">Store the editor's protocol to keep its versions, or to share it.</Empty>
          ) : (
            <>
              <ul class="examples">
                {page.items.map(({ id, name, owner, latest, shared, course }) => (
                  <li key={id} class={id === draft.stored?.id ? "chosen" : ""}>
                    <button type="button" onClick={() => open(id).catch(query.reload)}>
                      <strong>{name}</strong>
                      <span class="help">
                        {owner} · version {latest}
                        {shared ? " · shared with the lab" : course && " · shared with a course"}
                      </span>
                    </button>
                    <Button
                      label={`Versions of ${name}`}
                      onClick={() =>
                        openDialog(
                          name,
                          <Versions id={id} onOpen={(version) => open(id, version)} reload={query.reload} />,
                        )
                      }
                    >
                      Versions
                    </Button>
                  </li>
                ))}
              </ul>
              <Pager page={page} onChange={setOffset} />
            </>
          )
        }
      </Loaded>
    </Card>
  );
}
