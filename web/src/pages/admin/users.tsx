import { useState } from "preact/hooks";
import { api } from "../../api/client";
import { refreshLab, useMe } from "../../api/lab";
import { useQuery } from "../../api/query";
import type { Schemas } from "../../api/types";
import { link } from "../../lib/router";
import { useSettled } from "../../lib/store";
import { dateTime } from "../../lib/time";
import { bytes, words } from "../../lib/units";
import { Button, CopyButton } from "../../ui/button";
import { closeDialog, openDialog } from "../../ui/dialog";
import { Check, type Entries, Field, Form } from "../../ui/form";
import { Card, Empty, Loaded, Table } from "../../ui/parts";

const LISTED = 50;
const ROLES = [
  ["member", "Member: takes rigs, records and runs"],
  ["viewer", "Viewer: watches, and reads what is shared"],
  ["admin", "Admin: also manages the lab"],
] as const;
type Account = Schemas["ManagedAccount"];

const roleIn = (entries: Entries) => entries.text("role") as Account["role"];

function showLink(title: string, { url, expires_at }: Schemas["IssuedInvitation"]): void {
  openDialog(
    title,
    <div class="stack">
      <p>Send them this link. It is shown only once, works once, and expires on {dateTime(expires_at)}.</p>
      <input aria-label="Link" readOnly value={url} onFocus={(event) => event.currentTarget.select()} />
      <div class="row">
        <CopyButton text={() => url}>Copy link</CopyButton>
      </div>
    </div>,
  );
}

export function Users() {
  const me = useMe();
  const [typed, setTyped] = useState("");
  const [limit, setLimit] = useState<number | undefined>(LISTED);
  const q = useSettled(typed.trim(), 250);
  const users = useQuery(() => api("get", "/users", { q, limit }), [q, limit], 15_000);
  const links = useQuery(() => api("get", "/invitations"), [], 15_000);

  const invite = () => {
    const create = async (entries: Entries) => {
      showLink(
        "Invitation",
        await api("post", "/invitations", {}, { role: roleIn(entries), note: entries.text("note") }),
      );
      await links.reload();
    };
    openDialog(
      "Invite someone",
      <Form submit="Create link" onSubmit={create}>
        <Field label="Role" name="role" options={ROLES} />
        <Field label="Note" name="note" placeholder="Whom it is for" />
      </Form>,
    );
  };
  const reset = async ({ name }: Account) => {
    showLink(`New password for ${name}`, await api("post", "/users/{name}/reset", { name }));
    await links.reload();
  };
  const edit = (user: Account) => {
    const save = async (entries: Entries) => {
      const gigabytes = entries.number("quota_bytes");
      const quota =
        gigabytes === user.quota_bytes / 1e9 ? {} : { quota_bytes: gigabytes && Math.round(gigabytes * 1e9) };
      const admitted = user.guest && entries.checked("guest") ? { guest: false as const } : {};
      await api(
        "patch",
        "/users/{name}",
        { name: user.name },
        { role: roleIn(entries), disabled: entries.checked("disabled"), ...quota, ...admitted },
      );
      closeDialog();
      await (user.name === me.name ? refreshLab() : users.reload());
      if (user.name === me.name && roleIn(entries) === "admin") await users.reload();
    };
    openDialog(
      `Edit ${user.name}`,
      <Form submit="Save" onSubmit={save}>
        <Field label="Role" name="role" options={ROLES} initial={user.role} />
        <Field
          label="Disk quota (GB)"
          name="quota_bytes"
          type="number"
          min={0}
          initial={user.quota_bytes / 1e9}
          help="Empty: the lab's default."
        />
        {user.guest && <Check name="guest">Make a full member, who can use real rigs and make courses</Check>}
        <Check name="disabled" initial={user.disabled}>
          Disabled: cannot sign in, and loses leases and bookings
        </Check>
      </Form>,
    );
  };

  const add = (
    <>
      <input
        type="search"
        aria-label="Find an account"
        placeholder="Find an account"
        maxLength={200}
        value={typed}
        onInput={(event) => setTyped(event.currentTarget.value)}
      />
      <Button look="primary" icon="plus" onClick={invite}>
        Invite
      </Button>
    </>
  );
  return (
    <div class="stack">
      <Card title="Accounts" actions={add} flush>
        <Loaded query={users}>
          {(all) => (
            <Table list label="Accounts" head={["Name", "Role", "Since", "#Disk used", "#Quota", ""]}>
              {all.map((user) => (
                <tr key={user.name}>
                  <td>
                    <a class="strong" href={link(["sessions"], { owner: user.name })}>
                      {user.name}
                    </a>{" "}
                    {user.disabled && <span class="tag warn">Disabled</span>}
                  </td>
                  <td>
                    {words(user.role)} {user.guest && <span class="tag">Course guest</span>}
                  </td>
                  <td>{dateTime(user.created_at)}</td>
                  <td class="number">{bytes(user.used_bytes)}</td>
                  <td class="number">{bytes(user.quota_bytes)}</td>
                  <td class="actions">
                    <Button label={`Reset link for ${user.name}`} onClick={() => reset(user)}>
                      Reset link
                    </Button>
                    <Button label={`Edit ${user.name}`} onClick={() => edit(user)}>
                      Edit
                    </Button>
                  </td>
                </tr>
              ))}
            </Table>
          )}
        </Loaded>
        {users.data?.length === 0 && <Empty title="No account matches" />}
        {limit && users.data?.length === limit && (
          <div class="pager">
            <span class="muted">The first {limit}</span>
            <Button onClick={() => setLimit(undefined)}>Show all</Button>
          </div>
        )}
      </Card>
      <Card title="Links not yet used" flush>
        <Loaded query={links}>
          {(all) =>
            !all.length ? (
              <Empty title="None">Invitations and reset links are listed until they are used.</Empty>
            ) : (
              <Table list label="Links not yet used" head={["For", "Kind", "Expires", ""]}>
                {all.map(({ id, kind, role, note, expires_at }) => (
                  <tr key={id}>
                    <td class="wraps">{note || <span class="muted">No note</span>}</td>
                    <td>{kind === "reset" ? "New password" : `Invitation as ${role}`}</td>
                    <td>{dateTime(expires_at)}</td>
                    <td class="actions">
                      <Button
                        look="danger"
                        onClick={() => api("delete", "/invitations/{id}", { id }).then(links.reload)}
                      >
                        Withdraw
                      </Button>
                    </td>
                  </tr>
                ))}
              </Table>
            )
          }
        </Loaded>
      </Card>
    </div>
  );
}
