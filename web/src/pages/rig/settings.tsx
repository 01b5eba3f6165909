// The rig's settings. Each change goes to the rig at once; a refused one stays in its field, with the reason.
import { useEffect, useState } from "preact/hooks";
import { api } from "../../api/client";
import type { Query } from "../../api/query";
import type { Rig } from "../../api/types";
import { Fields } from "../../forms/fields";
import { incomplete, refusalIn, type Schema, withValue } from "../../forms/schema";
import { useLatest } from "../../lib/store";
import { Button } from "../../ui/button";
import { openDialog } from "../../ui/dialog";
import { Presets } from "./presets";
import { holds } from "./standing";

/** A change that the rig does not have: on its way, refused, or waiting for a field that it needs. */
interface Draft {
  path: string[];
  value: unknown;
  fault?: { at: string; message: string };
}

const under = (path: string[], prefix: string[]) => prefix.every((name, at) => path[at] === name);

export function Settings({ rig, query, schema }: { rig: Rig; query: Query<Rig>; schema: Schema }) {
  const [drafts, setDrafts] = useState<Draft[]>([]);
  const latest = useLatest(drafts);
  const drop = (draft: Draft) => setDrafts((all) => all.filter((each) => each !== draft));
  useEffect(() => setDrafts([]), [holds(rig)]);

  const onChange = async (path: string[], value: unknown) => {
    const outer = latest.current.find((each) => under(path, each.path));
    const draft: Draft = outer
      ? { path: outer.path, value: withValue(outer.value, path.slice(outer.path.length), value) }
      : { path, value };
    setDrafts((all) => [...all.filter((each) => !under(each.path, draft.path)), draft]);
    const tried = withValue(rig.settings, draft.path, draft.value);
    if (incomplete(schema, schema, tried)) return;
    try {
      query.set(
        await api("patch", "/rigs/{id}/settings", { id: rig.id }, withValue({}, draft.path, draft.value)),
      );
      drop(draft);
    } catch (error) {
      const fault = { at: path.join("."), message: refusalIn(schema, tried, error) };
      setDrafts((all) => all.map((each) => (each === draft ? { ...draft, fault } : each)));
    }
  };

  const faults = drafts.flatMap((draft) =>
    draft.fault
      ? [
          [
            draft.fault.at,
            <>
              Not applied. {draft.fault.message}{" "}
              <button type="button" class="text-button" onClick={() => drop(draft)}>
                Undo
              </button>
            </>,
          ],
        ]
      : [],
  );
  const values = drafts.reduce((all, { path, value }) => withValue(all, path, value), rig.settings);
  const loaded = (next: Rig) => {
    setDrafts([]);
    query.set(next);
  };
  return (
    <section aria-label="Settings">
      <header class="side-head">
        <h2>Settings</h2>
        <Button onClick={() => openDialog("Presets", <Presets rig={rig} onLoad={loaded} />)}>Presets</Button>
      </header>
      {!Object.keys(schema.properties ?? {}).length && <p class="help">This rig has nothing to set.</p>}
      <Fields
        editing={{ root: schema, disabled: !holds(rig), faults: Object.fromEntries(faults), onChange }}
        schema={schema}
        path={[]}
        value={values}
      />
    </section>
  );
}
