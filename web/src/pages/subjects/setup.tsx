// On a rig's page: the subject and the channels that one's own sessions begin with.
import { api } from "../../api/client";
import { useMe } from "../../api/lab";
import { useQuery } from "../../api/query";
import type { Rig, Schemas } from "../../api/types";
import { useChannelNotes } from "../../plot/names";
import { Button } from "../../ui/button";
import { openDialog } from "../../ui/dialog";
import { Choice } from "../../ui/form";
import { complain, tell } from "../../ui/notices";
import { useOthers } from "../others";
import { onlyWatches } from "../rig/standing";
import { ChannelsForm } from "./channels";
import { useSubjects } from "./form";

const EVERYONES = "*";

export function RigSetup({ rig }: { rig: Rig }) {
  const [{ id }, me] = [rig, useMe()];
  const query = useQuery(() => api("get", "/rigs/{id}/setup", { id }), []);
  const { others, isCut, showAll } = useOthers();
  const subjects = useSubjects(others).data ?? [];
  const setup = query.data;
  const chosen = setup?.subject_id ?? "";
  const leftOut = isCut(subjects) && !subjects.some((each) => each.id === chosen) && chosen;
  const extra = useQuery(
    async () => (leftOut ? [await api("get", "/subjects/{id}", { id: leftOut })] : []),
    [leftOut],
  );
  const names = new Map([...(extra.data ?? []), ...subjects].map((each) => [each.id, each.name]));
  if (isCut(subjects)) names.set(EVERYONES, "List everyone's subjects…");
  // One's own names would mislead on someone else's subject.
  const isOthers = rig.holder !== null && rig.holder !== me.name;
  useChannelNotes(isOthers ? undefined : setup);
  if (!setup || isOthers || onlyWatches(rig, me)) return null;
  const change = (changes: Schemas["SetupChange"]) =>
    api("patch", "/rigs/{id}/setup", { id }, changes).then(query.set);
  const choose = async (subject: string) => {
    await change({ subject_id: subject || null });
    if (rig.session) tell("That holds from the next session on. This one's subject is in its details.");
  };
  return (
    <section class="rig-setup row nowrap" aria-label="Subject and channels">
      <Choice
        bare
        label="Subject"
        value={chosen}
        options={[["", "No subject"], ...names]}
        onChange={(subject) => (subject === EVERYONES ? showAll() : choose(subject).catch(complain))}
      />
      <Button
        icon="edit"
        disabled={!rig.streams.length}
        onClick={() =>
          openDialog(
            "Channels of your sessions on this rig",
            <ChannelsForm streams={rig.streams} setup={setup} onSave={change} />,
            true,
          )
        }
      >
        Name channels
      </Button>
    </section>
  );
}
