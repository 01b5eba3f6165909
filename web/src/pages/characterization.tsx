import { api, request, url } from "../api/client";
import { labStatus, useMe } from "../api/lab";
import { useQuery } from "../api/query";
import type { Rig } from "../api/types";
import { link } from "../lib/router";
import { useStore } from "../lib/store";
import { Empty, Loaded, Loading, Page } from "../ui/parts";

/** An exercise's rig has no report, and leads to its exercise. */
export function ReportLink({ rig }: { rig: Rig }) {
  const me = useMe();
  const models = useStore(labStatus)?.characterized_models;
  if (rig.exercise)
    return (
      <a href={link(["exercises", rig.exercise], { student: rig.owner === me.name ? "" : rig.owner })}>
        Exercise
      </a>
    );
  if (!models?.includes(rig.model)) return null;
  return <a href={link(["rigs", rig.id, "characterization"])}>Characterization</a>;
}

function Report({ address }: { address: string }) {
  // Asked for first, since a frame cannot say that it failed. The lab keeps the result.
  const query = useQuery(() => request(address).then(() => true), []);
  if (query.loading)
    return <Loading>Measuring the implant. The first time, this takes a few seconds.</Loading>;
  return (
    <Loaded query={query}>
      {() => <iframe class="report" title="Characterization report" src={address} />}
    </Loaded>
  );
}

export function CharacterizationPage({ id }: { id: string }) {
  const query = useQuery(() => api("get", "/rigs/{id}", { id }), []);
  const address = url("/rigs/{id}/characterization", { id });
  const models = useStore(labStatus)?.characterized_models;
  const hasReport = (rig: Rig) => models?.includes(rig.model);
  const page = (rig: Rig) => (
    <Page
      title={`Characterization of ${rig.name}`}
      lead="Bench tests on the twin, beside the published figures."
      actions={
        <>
          {hasReport(rig) && (
            <a class="button" href={address} download={`${rig.model}-characterization.html`}>
              Download
            </a>
          )}
          <a class="button" href={link(["rigs", id])}>
            Open the rig
          </a>
        </>
      }
    >
      {hasReport(rig) ? (
        <Report address={address} />
      ) : (
        <Empty title="This rig has no report">
          Only a twin has one here. To measure any rig that records volts, run{" "}
          <code>implantlab characterize --rig {rig.id}</code>.
        </Empty>
      )}
    </Page>
  );
  return models ? <Loaded query={query}>{page}</Loaded> : <Loading />;
}
