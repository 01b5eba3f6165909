import { api } from "../../api/client";
import type { Rig } from "../../api/types";
import { SchemaForm } from "../../forms/fields";
import { incomplete, resolve, type Schema, shown, type Values } from "../../forms/schema";
import { useRemembered } from "../../lib/store";
import { words } from "../../lib/units";
import { Button } from "../../ui/button";
import { closeDialog, openDialog } from "../../ui/dialog";
import { Dose } from "./dose";
import { holds } from "./standing";

function Action({ rig, name, schema }: { rig: Rig; name: string; schema: Schema }) {
  const [values, keep] = useRemembered<Values>(`action/${rig.id}/${name}`, {});
  const title = schema.title ?? words(name);
  const fields = Object.entries(schema.properties ?? {}).map(
    ([key, each]) => [key, resolve(each, schema)] as const,
  );
  const current = Object.fromEntries(Object.entries(values).filter(([key]) => schema.properties?.[key]));
  const act = (parameters: Values) =>
    api("post", "/rigs/{id}/actions/{name}", { id: rig.id, name }, parameters);
  const ask = () => {
    const submit = async (parameters: Values) => {
      await act(parameters);
      keep(parameters);
      closeDialog();
    };
    const defaults = Object.fromEntries(fields.map(([key, field]) => [key, field.default]));
    const outcome = (chosen: Values) => <Dose rig={rig} train={{ ...defaults, ...chosen }} />;
    openDialog(
      title,
      <SchemaForm schema={schema} initial={current} submit={title} onSubmit={submit} outcome={outcome}>
        <p class="muted">{schema.description}</p>
      </SchemaForm>,
    );
  };
  const amounts = fields.map(([key, field]) =>
    `${shown(current[key] ?? field.default) || "…"} ${field.unit ?? field.title?.toLowerCase() ?? ""}`.trim(),
  );
  const disabled = !holds(rig) || rig.state === "idle";
  // What a real rig does to an animal is never one click on numbers that are out of sight.
  const asks = fields.length > 0 && (!rig.simulated || incomplete(schema, schema, current));
  return (
    <span class="joined">
      <Button hint={schema.description} disabled={disabled} onClick={asks ? ask : () => act(current)}>
        {asks ? `${title}…` : title}
      </Button>
      {fields.length > 0 && !asks && (
        <Button label={`${amounts[0]}: change`} hint={amounts.join(", ")} disabled={disabled} onClick={ask}>
          <span class="muted">{amounts[0]}</span>
        </Button>
      )}
    </span>
  );
}

export function Actions({ rig, actions }: { rig: Rig; actions: Record<string, Schema> }) {
  if (!Object.keys(actions).length) return null;
  return (
    <section aria-label="Actions">
      <header class="side-head">
        <h2>Actions</h2>
      </header>
      <div class="row tight">
        {Object.entries(actions).map(([name, schema]) => (
          <Action key={name} rig={rig} name={name} schema={schema} />
        ))}
      </div>
    </section>
  );
}
