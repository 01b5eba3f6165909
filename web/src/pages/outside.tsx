// Signing in from outside: the provider's button, the end of a launch, and an account's identities.
import { useEffect, useState } from "preact/hooks";
import { account, api, asProblem } from "../api/client";
import { useQuery } from "../api/query";
import type { Schemas } from "../api/types";
import { link, useTitle } from "../lib/router";
import { useStore } from "../lib/store";
import { dateTime } from "../lib/time";
import { Button } from "../ui/button";
import { confirmThen } from "../ui/dialog";
import { Complaint, Field, Form } from "../ui/form";
import { Brand, Card, Loading, Table } from "../ui/parts";

// The page to come back to stays in the tab, since its address may hold a course's code.
const RETURN_KEY = "implantlab.return";

function keepPlace(): void {
  try {
    sessionStorage.setItem(RETURN_KEY, location.hash);
  } catch {}
}

export function returnToPlace(): void {
  try {
    const hash = sessionStorage.getItem(RETURN_KEY);
    sessionStorage.removeItem(RETURN_KEY);
    if (hash?.startsWith("#/") && !location.hash) location.replace(hash);
  } catch {}
}

const useProvider = () => useQuery(() => api("get", "/auth/methods"), []).data?.oidc;

export function ProviderButton() {
  const provider = useProvider();
  if (!provider) return null;
  return (
    <a class="button provider" href={provider.url} onClick={keepPlace}>
      Sign in with {provider.name}
    </a>
  );
}

type Answers = Omit<Schemas["LaunchAnswers"], "state">;

export function Launch({ state }: { state: string }) {
  const me = useStore(account);
  const [asked, setAsked] = useState<{ outcome: Schemas["LaunchOutcome"]; answers: Answers } | null>(null);
  const [fault, setFault] = useState("");
  useTitle("Opening your course");
  const finish = async (answers: Answers) => {
    const outcome = await api("post", "/auth/lti/finish", {}, { state, ...answers });
    if (!outcome.course_id) return setAsked({ outcome, answers });
    const path = outcome.exercise_id ? ["exercises", outcome.exercise_id] : ["courses", outcome.course_id];
    // Someone else may have been signed in, and nothing of theirs must stay on the page.
    history.replaceState(null, "", link(path));
    location.reload();
  };
  useEffect(() => void finish({}).catch((error) => setFault(asProblem(error).message)), []);
  if (!asked && !fault) return <Loading>Opening your course…</Loading>;
  return (
    <main class="entrance">
      <Brand />
      <div class="card stack">
        {!asked ? (
          <>
            <h1>That sign-in did not work</h1>
            <Complaint>{fault}</Complaint>
            <a class="button" href="#/">
              Go to the lab
            </a>
          </>
        ) : asked.outcome.question === "account" ? (
          <>
            <h1>Is this account yours?</h1>
            <p>
              You come from {asked.outcome.course_name} as {asked.outcome.person || "an unnamed person"}. This
              browser is signed in to the lab as <strong>{me?.name}</strong>. If that is you, your course
              platform can open that account from now on.
            </p>
            <Button onClick={() => finish({ connect: true })}>Yes, use this account</Button>
            <Button onClick={() => finish({ connect: false })}>No, make me a new one</Button>
          </>
        ) : (
          <>
            <h1>Set up {asked.outcome.course_name}</h1>
            <p>Its students and instructors will join the course that you choose.</p>
            <Form
              submit="Continue"
              onSubmit={({ text }) => finish({ ...asked.answers, course: text("course") })}
            >
              <Field
                label="Course in the lab"
                name="course"
                options={[
                  ["new", "A new course"],
                  ...asked.outcome.courses.map(({ id, name }) => [id, name] as const),
                ]}
              />
            </Form>
          </>
        )}
      </div>
    </main>
  );
}

/** A lab with passwords alone shows nothing. */
export function Identities({ identities, reload }: { identities: Schemas["Identity"][]; reload(): unknown }) {
  const provider = useProvider();
  if (!provider && !identities.length) return null;
  const connect = async () => location.assign((await api("post", "/me/identities")).url);
  const disconnect = ({ id, provider }: Schemas["Identity"]) =>
    confirmThen(`Disconnect ${provider}?`, "It will no longer open this account.", "Disconnect", async () => {
      await api("delete", "/me/identities/{id}", { id });
      await reload();
    });
  const add = provider && !identities.some(({ kind }) => kind === "oidc") && (
    <Button onClick={connect}>Connect {provider.name}</Button>
  );
  return (
    <Card title="Other ways to sign in" actions={add} flush={identities.length > 0}>
      {!identities.length ? (
        <p class="help">Once connected, signing in with {provider?.name} opens this account.</p>
      ) : (
        <Table list csv={false} label="Identities" head={["With", "As", "Since", ""]}>
          {identities.map((identity) => (
            <tr key={identity.id}>
              <td class="wraps">{identity.provider}</td>
              <td class="wraps">{identity.label}</td>
              <td>{dateTime(identity.created_at)}</td>
              <td class="actions">
                {!identity.made_account && (
                  <Button
                    look="danger"
                    label={`Disconnect ${identity.provider}`}
                    onClick={() => disconnect(identity)}
                  >
                    Disconnect
                  </Button>
                )}
              </td>
            </tr>
          ))}
        </Table>
      )}
    </Card>
  );
}
