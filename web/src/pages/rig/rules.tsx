// Closed-loop rules: when a detector fires, the rig marks or acts by itself.

import { api, asProblem, Problem } from "../../api/client";
import { useQuery } from "../../api/query";
import type { Rig, Schemas } from "../../api/types";
import { SchemaForm } from "../../forms/fields";
import type { Schema, Values } from "../../forms/schema";
import { pairsText, plainly } from "../../lib/names";
import { useTick } from "../../lib/store";
import { clock, duration } from "../../lib/time";
import { quantity, words } from "../../lib/units";
import { Button } from "../../ui/button";
import { closeDialog, openDialog } from "../../ui/dialog";
import { Empty, Loaded, Table } from "../../ui/parts";
import type { Live } from "./live";
import { holds } from "./standing";

type Rule = Schemas["Rule"];
// A rule is flat. The form puts these of its fields in groups.
const LIMITS = ["refractory_s", "max_per_minute", "max_latency_s"];
const UNATTENDED = ["excerpt", "alert", "resume"];
const INPUT = ["stream", "channels", "reference", "highpass_hz", "lowpass_hz", "notch_hz"];

const pick = <T,>(all: Record<string, T>, names: string[]) =>
  Object.fromEntries(names.filter((name) => name in all).map((name) => [name, all[name]!]));

/** The protocol language's rule, with this rig's own streams and actions to choose from. */
async function ruleSchema(rig: Rig): Promise<Schema> {
  const [language, { actions }] = await Promise.all([
    api("get", "/protocols/schema"),
    api("get", "/rigs/{id}/schema", { id: rig.id }),
  ]);
  const $defs = Object.assign(
    {},
    (language as Schema).$defs,
    ...Object.values(actions).map((each: Schema) => each.$defs),
  );
  const { properties } = $defs.Rule as Required<Schema>;
  const oneOf = Object.entries(actions as Record<string, Schema>).map(([name, each]) => ({
    ...each,
    properties: { kind: { const: name }, ...each.properties },
  }));
  const own: Record<string, Schema> = {
    ...properties,
    stream: { title: "Stream", enum: rig.streams.map(({ name }) => name) },
    channels: { ...properties.channels, description: "By name or position, with commas between them." },
  };
  const group = (title: string, names: string[]) => ({ title, properties: pick(own, names) });
  const action = { title: "Action", description: properties.action!.description, nullable: true, oneOf };
  return {
    $defs,
    properties: {
      ...pick(own, ["name", "mark", "when"]),
      ...(oneOf.length > 0 && { action }),
      ...pick(own, UNATTENDED),
      limits: group("Limits", LIMITS),
      input: group("Input", INPUT),
    },
  };
}

/** A rule names its action by `name`, and a form tells alternatives apart by `kind`. */
function renamed(action: unknown, from: string, to: string): Values | null {
  if (!action) return null;
  const { [from]: name, ...rest } = typeof action === "string" ? { [from]: action } : (action as Values);
  return { [to]: name, ...rest };
}

function described(group: Values | null): string {
  const { kind, ...rest } = group ?? {};
  const given = Object.entries(rest).filter(([, value]) => value != null);
  return kind ? `${words(String(kind))}${given.length ? ` (${pairsText(given)})` : ""}` : "";
}

export function Rules({ rig, live }: { rig: Rig; live: Live }) {
  useTick(1000);
  const { id } = rig;
  const query = useQuery(
    () => api("get", "/rigs/{id}/rules", { id }),
    [rig.holder, rig.notice, rig.rules],
    5000,
  );
  const rules = (rig.run ? rig.rules : (query.data?.rules ?? [])) as Rule[];
  const put = async (next: Rule[]) =>
    query.set(await api("put", "/rigs/{id}/rules", { id }, { rules: next }));
  const edit = async (old?: Rule) => {
    const save = async ({ limits, input, ...values }: Values) => {
      const rule = {
        ...values,
        ...(limits as Values),
        ...(input as Values),
        action: renamed(values.action, "kind", "name"),
      } as Rule;
      try {
        await put(old ? rules.map((each) => (each === old ? rule : each)) : [...rules, rule]);
      } catch (error) {
        const { message, status, extra } = asProblem(error);
        const own = (text = "") => text.replace(/^rules\.\d+\./, "");
        const field = own(extra.field ?? "");
        const group = LIMITS.includes(field) ? "limits." : INPUT.includes(field) ? "input." : "";
        const detail = own(extra.detail ?? message);
        throw new Problem(plainly(detail, {}, field), status, { detail, field: group + field });
      }
      closeDialog();
    };
    const initial = {
      name: `Rule ${rules.length + 1}`,
      when: { kind: "seizures" },
      ...pick<unknown>(old ?? {}, ["name", "mark", "when", ...UNATTENDED]),
      limits: pick<unknown>(old ?? {}, LIMITS),
      input: { ...pick<unknown>(old ?? {}, INPUT), stream: old?.stream ?? rig.streams[0]?.name },
      action: renamed(old?.action, "name", "kind"),
    };
    openDialog(
      old ? "Edit the rule" : "New rule",
      <SchemaForm schema={await ruleSchema(rig)} initial={initial} submit="Arm rule" onSubmit={save} />,
      true,
    );
  };
  const firings = (rule: Rule) => {
    const all = live.recent.marks.filter(({ kind, label }) => kind === "rule" && label === rule.name);
    const last = all.at(-1);
    const { latency_s, reason } = last?.data ?? {};
    return last
      ? `${all.length}, last at ${clock(last.startS)}${typeof latency_s === "number" ? ` after ${quantity(latency_s, "s", 2)}` : ""}. ${reason ?? ""}`
      : "None";
  };
  return (
    <>
      <div class="toolbar">
        <Button icon="plus" disabled={!holds(rig)} onClick={() => edit()}>
          Add rule
        </Button>
        <span class="help">Rules run on the rig, not in this page, until the rig changes hands.</span>
      </div>
      <Loaded query={query}>
        {() =>
          !rules.length ? (
            <Empty title="No rules">
              {rig.run
                ? "The run has no rule armed."
                : "A rule marks or acts when a detector fires: stimulate at a seizure, for one."}
            </Empty>
          ) : (
            <Table list label="Rules" head={["Rule", "When", "Then", "At most", "Recent firings", ""]}>
              {rules.map((rule) => (
                <tr key={rule.name}>
                  <td class="strong">{rule.name}</td>
                  <td class="wraps">{described(rule.when)}</td>
                  <td class="wraps">
                    {[
                      described(renamed(rule.action, "name", "kind")),
                      rule.mark && `Mark “${rule.mark}”`,
                      rule.excerpt && "record an excerpt",
                      rule.alert && "alert",
                    ]
                      .filter(Boolean)
                      .join(", ") || "Log it"}
                  </td>
                  <td class="muted">
                    {rule.max_per_minute} a minute, {duration(rule.refractory_s ?? 0)} apart
                  </td>
                  <td class="wraps">{firings(rule)}</td>
                  <td class="actions">
                    <Button
                      look="quiet"
                      icon="edit"
                      label={`Edit ${rule.name}`}
                      disabled={!holds(rig)}
                      onClick={() => edit(rule)}
                    />
                    <Button
                      look="quiet"
                      icon="bin"
                      label={`Remove ${rule.name}`}
                      disabled={!holds(rig)}
                      onClick={() => put(rules.filter((each) => each !== rule))}
                    />
                  </td>
                </tr>
              ))}
            </Table>
          )
        }
      </Loaded>
    </>
  );
}
