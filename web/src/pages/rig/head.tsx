// The rig's name and state, and taking, starting and giving it up.
import { api } from "../../api/client";
import { useMe } from "../../api/lab";
import type { Query } from "../../api/query";
import type { Rig } from "../../api/types";
import { link } from "../../lib/router";
import { useStore } from "../../lib/store";
import { when } from "../../lib/time";
import { release, start, starting, take } from "../../live/leases";
import { Button } from "../../ui/button";
import { confirmThen } from "../../ui/dialog";
import { tell } from "../../ui/notices";
import { Origin, State } from "../../ui/parts";
import { ReportLink } from "../characterization";
import { heldUntil, holderOf, holds, onlyWatches } from "./standing";

export function evict(rig: Rig, then: () => unknown): void {
  const session = rig.session ? "Their recording is closed and kept, the" : "The";
  confirmThen(
    `Take ${rig.name} from ${rig.holder}?`,
    `${session} outputs go safe, and the next in line gets the rig.`,
    "Evict",
    async () => {
      await api("post", "/rigs/{id}/evict", { id: rig.id });
      await then();
    },
  );
}

export function Head({ rig, query }: { rig: Rig; query: Query<Rig> }) {
  const me = useMe();
  const { id } = rig;
  const begins = useStore(starting).includes(id);
  const others = rig.watchers.filter((name) => name !== me.name && name !== rig.holder);
  const facts = [
    rig.holder ? `Held by ${holderOf(rig, me)}${heldUntil(rig)}` : "Free",
    rig.outputs && rig.state !== "idle" && `Outputs ${rig.outputs}`,
    rig.host && `Runs on ${rig.host}`,
    rig.queue.length > 0 && `Queue: ${rig.queue.join(", ")}`,
    others.length > 0 && `Watching: ${others.join(", ")}`,
    rig.booking &&
      `Booked by ${rig.booking.owner === me.name ? "you" : rig.booking.owner} from ${when(rig.booking.start)}`,
  ];
  const stop = async () => query.set(await api("post", "/rigs/{id}/stop", { id }));
  const disarm = () => api("put", "/rigs/{id}/rules", { id }, { rules: [] }).then(query.reload);
  const giveUp = async () => {
    await release(rig);
    if (holds(rig) && rig.session) tell("The recording goes on, and keeps the rig until it ends.");
    await query.reload();
  };
  const free = !rig.holder || (rig.holder === me.name && !rig.run);
  return (
    <header class="workspace-head">
      <h1 title={rig.title}>{rig.name}</h1>
      <Origin simulated={rig.simulated} />
      <State state={rig.state} />
      {rig.rules.length > 0 && (
        <span class={`state ${rig.rules.some(({ action }) => action) ? "bad" : "busy"}`} role="status">
          Armed: {rig.rules.map(({ name, action }) => (action ? `${name} (acts)` : name)).join(", ")}
        </span>
      )}
      <p class="standing muted" role="status">
        {facts.filter(Boolean).join(" · ")}
      </p>
      <div class="row">
        {rig.run?.id && <a href={link(["runs", rig.run.id])}>Open the run</a>}
        <a href={link(["rigs", id, "log"])}>Log</a>
        <ReportLink rig={rig} />
        {holds(rig) && rig.rules.length > 0 && (
          <Button key="disarm" look="danger" onClick={disarm}>
            Disarm
          </Button>
        )}
        {me.role === "admin" && !free && (
          <Button look="danger" onClick={() => evict(rig, query.reload)}>
            Evict
          </Button>
        )}
        {holds(rig) && (rig.state === "idle" || rig.state === "offline") && (
          <Button
            key="start"
            disabled={begins}
            look="primary"
            icon="play"
            onClick={() => start(id).then(query.set)}
          >
            Start
          </Button>
        )}
        {holds(rig) && rig.state !== "idle" && (
          <Button
            key="stop"
            onClick={
              rig.session
                ? () =>
                    confirmThen(
                      "Stop the rig?",
                      "This also ends the recording, which is kept.",
                      "Stop both",
                      stop,
                    )
                : stop
            }
          >
            Stop rig
          </Button>
        )}
        {rig.lease && (
          <Button key="release" onClick={giveUp}>
            {holds(rig) ? "Release" : "Leave queue"}
          </Button>
        )}
        {!rig.lease && !onlyWatches(rig, me) && (
          <Button key="take" look="primary" onClick={() => take(rig).then(query.set)}>
            {free ? "Take rig" : "Join queue"}
          </Button>
        )}
      </div>
    </header>
  );
}
