import { api } from "../../api/client";
import { mayChange, useMe } from "../../api/lab";
import { useQuery } from "../../api/query";
import type { Rig } from "../../api/types";
import { Button } from "../../ui/button";
import { closeDialog } from "../../ui/dialog";
import { Check, Field, Form } from "../../ui/form";
import { complain, tell } from "../../ui/notices";
import { Loaded, Table } from "../../ui/parts";
import { OTHERS, useOthers } from "../others";
import { holds } from "./standing";

export function Presets({ rig, onLoad }: { rig: Rig; onLoad(rig: Rig): void }) {
  const me = useMe();
  const { others, isCut, showAll } = useOthers();
  const presets = useQuery(() => api("get", "/presets", { rig: rig.id, others }), [others]);
  const load = (preset: string | null, name: string) => (
    <Button
      label={`Load ${name}`}
      disabled={!holds(rig)}
      onClick={async () => {
        const loaded = await api("post", "/rigs/{id}/settings/load", { id: rig.id }, { preset });
        onLoad(loaded);
        closeDialog();
        if (loaded.left_out.length)
          tell(`Loaded ${name}, without what only a twin has: ${loaded.left_out.join(", ")}.`);
      }}
    >
      Load
    </Button>
  );
  return (
    <div class="stack">
      <Loaded query={presets}>
        {(all) => (
          <Table csv={false} label="Presets" head={["Name", "Shared", ""]}>
            <tr>
              <td>Defaults</td>
              <td />
              <td class="actions">{load(null, "the defaults")}</td>
            </tr>
            {all.map(({ id, name, owner, shared }) => (
              <tr key={id}>
                <td class="wraps">
                  {name} {owner !== me.name && <span class="muted">by {owner}</span>}
                </td>
                <td>
                  <Check
                    label={`Share ${name}`}
                    checked={shared}
                    disabled={!mayChange(me, { owner })}
                    onChange={(shared) =>
                      api("patch", "/presets/{id}", { id }, { shared }).catch(complain).then(presets.reload)
                    }
                  >
                    {null}
                  </Check>
                </td>
                <td class="actions">
                  {mayChange(me, { owner }) && (
                    <Button
                      look="quiet"
                      icon="bin"
                      label={`Delete ${name}`}
                      onClick={() => api("delete", "/presets/{id}", { id }).then(presets.reload)}
                    />
                  )}
                  {load(id, name)}
                </td>
              </tr>
            ))}
          </Table>
        )}
      </Loaded>
      {isCut(presets.data) && (
        <div class="row">
          <span class="muted">Of other people's private presets, the newest {OTHERS} are listed.</span>
          <Button onClick={showAll}>Show all</Button>
        </div>
      )}
      {me.role !== "viewer" && (
        <Form
          submit="Save preset"
          onSubmit={async (entries, form) => {
            await api(
              "post",
              "/presets",
              {},
              { rig: rig.id, name: entries.text("name"), shared: entries.checked("shared") },
            );
            form.querySelector("input")!.value = "";
            await presets.reload();
          }}
        >
          <Field
            label="Preset name"
            name="name"
            required
            help="Keeps the rig's present settings, for any rig of this model. A twin's also load on the real chip."
          />
          <Check name="shared">Share with the lab</Check>
        </Form>
      )}
    </div>
  );
}
