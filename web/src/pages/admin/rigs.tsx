import { api } from "../../api/client";
import { useQuery } from "../../api/query";
import type { Rig } from "../../api/types";
import { link } from "../../lib/router";
import { duration } from "../../lib/time";
import { Button } from "../../ui/button";
import { closeDialog, confirmThen, openDialog } from "../../ui/dialog";
import { type Entries, Field, Form } from "../../ui/form";
import { Card, Loaded, Origin, State, Table } from "../../ui/parts";
import { evict } from "../rig/head";
import { useRigs } from "../rigs";
import { Hosts } from "./hosts";

const LIMITS = [
  {
    name: "max_hold_s",
    label: "Longest hold (minutes)",
    unitS: 60,
    help: "While others wait. A recording may go on past it.",
  },
  {
    name: "max_recording_s",
    label: "Longest recording (hours)",
    unitS: 3600,
    help: "The session is then closed and kept.",
  },
  {
    name: "no_show_s",
    label: "No-show time (minutes)",
    unitS: 60,
    help: "How long a booking waits for its owner.",
  },
] as const;

function editLimits(rig: Rig, reload: () => Promise<void>): void {
  const save = async (entries: Entries) => {
    const limits = LIMITS.map(({ name, unitS }) => [name, Math.round(entries.number(name)! * unitS)]);
    await api("patch", "/rigs/{id}", { id: rig.id }, Object.fromEntries(limits));
    closeDialog();
    await reload();
  };
  openDialog(
    `Limits of ${rig.name}`,
    <Form submit="Save" onSubmit={save}>
      {LIMITS.map(({ name, label, unitS, help }) => (
        <Field
          key={name}
          name={name}
          label={label}
          help={help}
          type="number"
          min={0}
          initial={Number((rig.limits[name] / unitS).toFixed(4))}
          required
        />
      ))}
    </Form>,
  );
}

export function Rigs() {
  const { query, showAll } = useRigs({ everyMs: 3000, students: true });
  const hosts = useQuery(() => api("get", "/hosts"), [], 3000).data ?? [];
  const stranded = (rig: Rig) =>
    rig.host &&
    !rig.owner &&
    rig.state === "offline" &&
    !hosts.some(({ name, reachable }) => name === rig.host && reachable);
  const remove = ({ id, name, host }: Rig) =>
    confirmThen(
      `Delete ${name}?`,
      `Do this if ${host} is gone for good. The rig's sessions stay.`,
      "Delete rig",
      () => api("delete", "/rigs/{id}", { id }).then(query.reload),
    );
  return (
    <div class="stack">
      <Card flush>
        <Loaded query={query}>
          {(rigs) => (
            <Table
              list
              label="Rigs"
              head={[
                "Rig",
                "State",
                "Holder",
                "Queue",
                "#Longest hold",
                "#Longest recording",
                "#No-show",
                "",
              ]}
            >
              {rigs.map((rig) => (
                <tr key={rig.id}>
                  <td class="wraps">
                    <a class="strong" href={link(["rigs", rig.id])}>
                      {rig.name}
                    </a>{" "}
                    <Origin simulated={rig.simulated} />{" "}
                    {rig.owner && <span class="muted">{rig.owner}'s own</span>}
                    {rig.host && <span class="muted"> on {rig.host}</span>}
                    {rig.problem && <p class="help">{rig.problem}</p>}
                  </td>
                  <td>
                    <State state={rig.state} />
                  </td>
                  <td>{rig.holder ?? <span class="muted">Nobody</span>}</td>
                  <td>{rig.queue.join(", ") || <span class="muted">Empty</span>}</td>
                  {LIMITS.map(({ name }) => (
                    <td key={name} class="number">
                      {duration(rig.limits[name])}
                    </td>
                  ))}
                  <td class="actions">
                    {hosts.length > 0 && stranded(rig) && (
                      <Button look="danger" label={`Delete ${rig.name}`} onClick={() => remove(rig)}>
                        Delete
                      </Button>
                    )}
                    {rig.holder && (
                      <Button
                        look="danger"
                        label={`Evict ${rig.holder} from ${rig.name}`}
                        onClick={() => evict(rig, query.reload)}
                      >
                        Evict
                      </Button>
                    )}
                    <Button label={`Limits of ${rig.name}`} onClick={() => editLimits(rig, query.reload)}>
                      Limits
                    </Button>
                  </td>
                </tr>
              ))}
            </Table>
          )}
        </Loaded>
      </Card>
      {showAll}
      <Hosts hosts={hosts} />
    </div>
  );
}
