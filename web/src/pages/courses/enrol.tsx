// Where a course's link leads: a new account, or a seat for the one that is signed in.
import { useState } from "preact/hooks";
import { account, api } from "../../api/client";
import { signedIn } from "../../api/lab";
import { replace, useTitle } from "../../lib/router";
import { useStore } from "../../lib/store";
import { type Entries, Field, Form } from "../../ui/form";
import { Brand } from "../../ui/parts";
import { Entrance } from "../entrance";

export function Enrol({ code }: { code: string }) {
  const me = useStore(account);
  const [hasAccount, setHasAccount] = useState(false);
  useTitle("Join the course");
  if (!me && hasAccount) return <Entrance />;
  const join = async () => replace(["courses", (await api("post", "/courses/join", {}, { code })).id]);
  const register = async (entries: Entries) => {
    const [name, password] = [entries.text("name").trim(), entries.text("password")];
    const made = await api("post", "/auth/join", {}, { code, name, password });
    const courses = await api("get", "/courses").catch(() => null);
    replace(["courses", ...(courses?.items ?? []).map(({ id }) => id).slice(0, 1)]);
    signedIn(made);
  };
  return (
    <main class="entrance">
      <Brand />
      <div class="card stack">
        <div>
          <h1>Join the course</h1>
          <p class="muted">
            {me
              ? `You are signed in as ${me.name}.`
              : "Choose a password, and a name that your instructor will know."}{" "}
            You get rigs of your own, which the course's instructors can watch.
          </p>
        </div>
        {me ? (
          <Form key="join" submit="Join" onSubmit={join} />
        ) : (
          <Form key="register" submit="Create account and join" onSubmit={register}>
            <Field label="Name" name="name" autocomplete="username" required autofocus />
            <Field
              label="Password"
              name="password"
              type="password"
              autocomplete="new-password"
              help="At least 8 characters. A few unrelated words make a good one."
              required
            />
          </Form>
        )}
      </div>
      <p class="help">
        {me ? (
          <a href="#/">Go to the lab without joining</a>
        ) : (
          <button type="button" class="text-button" onClick={() => setHasAccount(true)}>
            I already have an account
          </button>
        )}
      </p>
    </main>
  );
}
