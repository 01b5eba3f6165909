import { useState } from "preact/hooks";
import { account, api } from "../api/client";
import { labStatus, useMe } from "../api/lab";
import { useQuery } from "../api/query";
import type { Schemas } from "../api/types";
import { go } from "../lib/router";
import { useStore } from "../lib/store";
import { dateTime } from "../lib/time";
import { bytes, words } from "../lib/units";
import { releaseTaken } from "../live/leases";
import { Button, CopyButton } from "../ui/button";
import { closeDialog, confirmThen, openDialog } from "../ui/dialog";
import { Check, type Entries, Field, Form } from "../ui/form";
import { tell } from "../ui/notices";
import { Banner, Card, Empty, Facts, Loaded, Meter, Page, Table } from "../ui/parts";
import { Identities } from "./outside";

type Issued = Schemas["IssuedToken"];

function script(token: string | undefined, reads: boolean): string {
  const work = reads
    ? `    for block in lab.rig("multimodal").stream("potential"):
        print(block.start, block.values.mean(axis=0))`
    : `    rig = lab.rig("multimodal")
    with rig.lease():  # waits its turn, renews, releases
        session = rig.record(duration_s=5)
    session.export("trial.edf")`;
  return `from implantlab import Client

URL = "${location.origin}"
TOKEN = ${token ? `"${token}"` : "None  # paste one here, or set IMPLANTLAB_TOKEN"}

with Client(URL, TOKEN) as lab:
${work}
`;
}

function Tokens({ issued, onIssued }: { issued: Issued | null; onIssued(token: Issued | null): void }) {
  const query = useQuery(() => api("get", "/tokens"), []);
  const create = async (entries: Entries) => {
    const body = {
      name: entries.text("name"),
      read_only: entries.checked("read_only"),
      expires_in_days: entries.number("expires_in_days"),
    };
    onIssued(await api("post", "/tokens", {}, body));
    closeDialog();
    await query.reload();
  };
  const form = (
    <Form submit="Create token" onSubmit={create}>
      <Field label="Token name" name="name" placeholder="Where it is used" required />
      <Field
        label="Expires"
        name="expires_in_days"
        options={[
          ["", "Never"],
          ...[1, 7, 30, 90, 365].map((days) => [days, days > 1 ? `In ${days} days` : "In a day"] as const),
        ]}
      />
      <Check name="read_only">Read-only</Check>
    </Form>
  );
  const revoke = ({ id, name }: Schemas["ApiToken"]) =>
    confirmThen(`Revoke ${name}?`, "Scripts that use it stop working at once.", "Revoke token", async () => {
      await api("delete", "/tokens/{id}", { id });
      if (issued?.id === id) onIssued(null);
      await query.reload();
    });
  const add = (
    <Button icon="plus" onClick={() => openDialog("New token", form)}>
      New token
    </Button>
  );
  return (
    <Card title="API tokens" actions={add} flush>
      {issued && (
        <div class="card-body">
          <Banner tone="info">
            <p>
              Copy it now; it is shown only once.
              <br />
              <code class="secret">{issued.token}</code>
            </p>
            <CopyButton text={() => issued.token}>Copy token</CopyButton>
          </Banner>
        </div>
      )}
      <Loaded query={query}>
        {(tokens) =>
          !tokens.length ? (
            <Empty title="No tokens">A script signs in with one.</Empty>
          ) : (
            <Table list label="Tokens" head={["Name", "Scope", "Last used", "Expires", ""]}>
              {tokens.map((token) => (
                <tr key={token.id}>
                  <td class="wraps">{token.name}</td>
                  <td>{token.read_only ? "Read-only" : "Full"}</td>
                  <td>{token.used_at ? dateTime(token.used_at) : "Never"}</td>
                  <td>{token.expires_at ? dateTime(token.expires_at) : "Never"}</td>
                  <td class="actions">
                    <Button look="danger" label={`Revoke ${token.name}`} onClick={() => revoke(token)}>
                      Revoke
                    </Button>
                  </td>
                </tr>
              ))}
            </Table>
          )
        }
      </Loaded>
    </Card>
  );
}

async function changePassword({ text }: Entries, form: HTMLFormElement): Promise<void> {
  await api(
    "post",
    "/me/password",
    {},
    { current_password: text("current_password"), new_password: text("new_password") },
  );
  form.reset();
  tell("Your password is changed, and you are signed out everywhere else.");
}

async function signOut(): Promise<void> {
  await releaseTaken();
  await api("post", "/auth/logout");
  account.set(null);
  go([]);
}

export function AccountPage() {
  const me = useMe();
  const [issued, setIssued] = useState<Issued | null>(null);
  const text = script(issued?.token, me.role === "viewer" || !!issued?.read_only);
  const ways = useQuery(() => api("get", "/me/identities"), []);
  const share = me.used_bytes / me.quota_bytes;
  return (
    <Page
      title="Account"
      lead={`${me.name} · ${words(me.role)}`}
      actions={<Button onClick={signOut}>Sign out</Button>}
    >
      <div class="columns">
        <div class="stack">
          <Tokens issued={issued} onIssued={setIssued} />
          {ways.data && <Identities identities={ways.data.identities} reload={ways.reload} />}
          <Card
            title="A script to start from"
            actions={<CopyButton text={() => text}>Copy script</CopyButton>}
          >
            <pre tabIndex={0}>{text}</pre>
            <p class="help">
              It needs the implantlab package. Any language can use the <a href="/docs">API reference</a>.
            </p>
          </Card>
        </div>
        <div class="stack">
          <Card title="Storage">
            <p>
              {bytes(me.used_bytes)} of {bytes(me.quota_bytes)} used
            </p>
            <Meter label="Share of the quota used" share={share} warn={share > 0.9} />
            <p class="help">Sessions, uploads and the bin all count.</p>
          </Card>
          <Card title="Password">
            {ways.data?.has_password === false ? (
              <p class="help">This account has no password. An admin can send you a link that sets one.</p>
            ) : (
              <Form submit="Change password" onSubmit={changePassword}>
                <input hidden readOnly autocomplete="username" value={me.name} />
                <Field
                  label="Current password"
                  name="current_password"
                  type="password"
                  autocomplete="current-password"
                  required
                />
                <Field
                  label="New password"
                  name="new_password"
                  type="password"
                  autocomplete="new-password"
                  help="At least 8 characters."
                  required
                />
              </Form>
            )}
          </Card>
          <Card title="About">
            <Facts
              facts={{
                Version: useStore(labStatus)?.version,
                Licences: <a href="/static/third-party-licences.txt">Third-party notices</a>,
              }}
            />
          </Card>
        </div>
      </div>
    </Page>
  );
}
