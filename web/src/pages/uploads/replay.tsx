import { api } from "../../api/client";
import type { FileDetail, Rig } from "../../api/types";
import { go } from "../../lib/router";
import { take } from "../../live/leases";
import { type Entries, Field, Form } from "../../ui/form";
import { Empty, Loaded } from "../../ui/parts";
import { holds } from "../rig/standing";
import { useRigs } from "../rigs";

/** The group of settings that takes a signal of each unit. */
const INPUTS: Record<string, string> = { V: "source", A: "chemistry" };

export function Replay({ file }: { file: FileDetail }) {
  const { query } = useRigs();
  const signals = file.signals.filter(({ unit }) => INPUTS[unit]);
  const play = (rigs: Rig[]) => async (entries: Entries) => {
    const rig = await api("get", "/rigs/{id}", { id: rigs.find(({ id }) => id === entries.text("rig"))!.id });
    const channel = entries.text("channel");
    const group = INPUTS[signals.find(({ name }) => name === channel)?.unit ?? signals[0]!.unit]!;
    if (!(group in rig.settings))
      throw new Error(`${rig.name} has no input for a current. Choose a multimodal rig.`);
    if (rig.holder && !holds(rig))
      throw new Error(`${rig.holder} holds ${rig.name}. Choose another, or make a private rig in the lab.`);
    await take(rig);
    await api(
      "patch",
      "/rigs/{id}/settings",
      { id: rig.id },
      { [group]: { kind: "replay", file: file.id, channels: channel ? [channel] : [] } },
    );
    go(["rigs", rig.id]);
  };
  if (!signals.length)
    return <Empty title="Nothing here can be replayed">An implant takes a voltage or a current.</Empty>;
  return (
    <Loaded query={query}>
      {(all) => {
        const rigs = all
          .filter((rig) => rig.simulated && "source" in rig.settings)
          .sort((a, b) => Number(holds(b)) - Number(holds(a)));
        const standing = (rig: Rig) =>
          holds(rig) ? " (yours)" : rig.holder ? ` (held by ${rig.holder})` : "";
        return (
          <Form submit="Take rig and replay" onSubmit={play(rigs)}>
            <Field label="Rig" name="rig" options={rigs.map((rig) => [rig.id, rig.name + standing(rig)])} />
            <Field
              label="Channel"
              name="channel"
              options={[
                ["", "The first ones, one for each input"],
                ...signals.map(({ name }) => [name, name] as const),
              ]}
              help="The rig's settings can add more."
            />
          </Form>
        );
      }}
    </Loaded>
  );
}
