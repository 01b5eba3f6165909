// Signing in, with a password or with a one-time link.
import { api } from "../api/client";
import { signedIn } from "../api/lab";
import { replace, useTitle } from "../lib/router";
import { type Entries, Field, Form } from "../ui/form";
import { Brand } from "../ui/parts";
import { ProviderButton } from "./outside";

export const LINKS = {
  setup: ["Set up the lab", "Choose a name and a password for its first admin.", "Create account"],
  join: ["Join the lab", "You have been invited. Choose a name and a password.", "Create account"],
  reset: [
    "Choose a new password",
    "This signs your account out everywhere, and ends its tokens.",
    "Set password",
  ],
} as const;

export function Entrance({ kind, code }: { kind?: keyof typeof LINKS; code?: string }) {
  const [title, lead, submit] = kind
    ? LINKS[kind]
    : ["Sign in", "A remote lab for wireless neural implants.", "Sign in"];
  useTitle(title);
  const enter = async (entries: Entries) => {
    const [name, password] = [entries.text("name").trim(), entries.text("password")];
    if (!code) return signedIn(await api("post", "/auth/login", {}, { name, password }));
    signedIn(await api("post", "/auth/join", {}, { code, name: name || null, password }));
    replace([]);
  };
  return (
    <main class="entrance">
      <Brand />
      <div class="card stack">
        <div>
          <h1>{title}</h1>
          <p class="muted">{lead}</p>
        </div>
        <Form submit={submit} onSubmit={enter}>
          {kind !== "reset" && <Field label="Name" name="name" autocomplete="username" required autofocus />}
          <Field
            label="Password"
            name="password"
            type="password"
            autocomplete={kind ? "new-password" : "current-password"}
            help={kind && "At least 8 characters. A few unrelated words make a good one."}
            required
          />
        </Form>
        {!kind && <ProviderButton />}
      </div>
      <p class="help">
        {kind ? (
          <a href="#/">I already have an account</a>
        ) : (
          "No account, or no password? Ask an admin for a link. A new lab prints its first link in the terminal."
        )}
      </p>
      <a href="/manual/">Manual</a>
    </main>
  );
}
