import { useEffect } from "preact/hooks";
import { api } from "../../api/client";
import { useMe } from "../../api/lab";
import { type Query, useQuery } from "../../api/query";
import type { Rig } from "../../api/types";
import { useTitle } from "../../lib/router";
import { useStore } from "../../lib/store";
import { losses, noteRig } from "../../live/leases";
import { Button } from "../../ui/button";
import { Icon } from "../../ui/icons";
import { Loaded } from "../../ui/parts";
import { RigSetup } from "../subjects/setup";
import { Actions } from "./actions";
import { Head } from "./head";
import { useLive } from "./live";
import { Panels } from "./panels";
import { Recorder } from "./recorder";
import { Settings } from "./settings";
import { holds, onlyWatches, whyLocked } from "./standing";
import { Traces } from "./traces";

function IdleAdvice({ rig, query }: { rig: Rig; query: Query<Rig> }) {
  const me = useMe();
  if (holds(rig)) return <p>Press Start to see its signals.</p>;
  if (rig.holder || onlyWatches(rig, me)) return <p>Its signals show once its holder starts it.</p>;
  return (
    <div class="stack tight">
      <p>Take the rig to see its signals and use its controls.</p>
      {rig.simulated && (
        <Button onClick={() => api("post", "/rigs/{id}/wake", { id: rig.id }).then(query.set)}>
          Only watch
        </Button>
      )}
    </div>
  );
}

function Workspace({ rig, query }: { rig: Rig; query: Query<Rig> }) {
  const me = useMe();
  const live = useLive(rig, query.reload);
  const schema = useQuery(() => api("get", "/rigs/{id}/schema", { id: rig.id }), []);
  const lost = useStore(losses)[rig.id];
  useTitle(`${rig.session ? "● " : ""}${rig.name}`);
  useEffect(() => noteRig(rig), [rig]);
  useEffect(() => void (lost && query.reload()), [lost]);
  const locked = whyLocked(rig, me);
  return (
    <div class="workspace">
      <Head rig={rig} query={query} />
      <Traces rig={rig} live={live} advice={<IdleAdvice rig={rig} query={query} />} />
      <div class="side">
        <Recorder rig={rig} query={query} connected={live.connection !== "lost"} />
        <RigSetup rig={rig} />
        {rig.problem && (rig.state === "acquiring" || rig.state === "recording") && (
          <p class="flag bad" role="alert">
            {rig.problem}
          </p>
        )}
        {locked && (
          <p class="locked" role="status">
            <Icon name="lock" />
            {locked}
          </p>
        )}
        <section class="controls" aria-label="Controls">
          <Loaded query={schema}>
            {({ settings, actions }) => (
              <>
                <Actions rig={rig} actions={actions} />
                <Settings rig={rig} query={query} schema={settings} />
              </>
            )}
          </Loaded>
        </section>
      </div>
      <Panels
        rig={rig}
        query={query}
        live={live}
        measures={"measure_impedance" in (schema.data?.actions ?? {})}
      />
    </div>
  );
}

export function RigPage({ id }: { id: string }) {
  // The socket says when there is news. The timer is for what changes with time alone.
  const query = useQuery(() => api("get", "/rigs/{id}", { id }), [], 15_000);
  return <Loaded query={query}>{(rig) => <Workspace rig={rig} query={query} />}</Loaded>;
}
