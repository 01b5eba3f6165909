import { useState } from "preact/hooks";
import { api } from "../../api/client";
import { type Query, useQuery } from "../../api/query";
import type { Schemas } from "../../api/types";
import { Button } from "../../ui/button";
import { closeDialog } from "../../ui/dialog";
import { Check, type Entries, Field, Form } from "../../ui/form";
import { Table } from "../../ui/parts";

export type Subject = Schemas["SubjectDetail"];
type Electrode = Schemas["Electrode"];

export const SEXES = { "": "Not given", F: "Female", M: "Male", O: "Other", U: "Unknown" };

/** Each field's title, and the unit of one that is a number. */
export const ELECTRODE: [key: keyof Electrode, title: string, unit?: string][] = [
  ["name", "Name"],
  ["channel", "Channel"],
  ["region", "Region"],
  ["ap_mm", "AP", "mm"],
  ["ml_mm", "ML", "mm"],
  ["dv_mm", "DV", "mm"],
  ["material", "Material"],
  ["area_um2", "Area", "µm²"],
  ["impedance_ohm", "Impedance", "Ω"],
];

export function useSubjects(others: number | null = null): Query<Subject[]> {
  return useQuery(async () => {
    const all: Subject[] = [];
    for (;;) {
      const { items, total } = await api("get", "/subjects", { others, offset: all.length, limit: 1000 });
      all.push(...items);
      if (!items.length || all.length >= total) return all;
    }
  }, [others]);
}

export function SubjectForm({ subject, onSaved }: { subject?: Subject; onSaved(subject: Subject): void }) {
  // A row keeps its key, so that removing another leaves what was typed in it.
  const [rows, setRows] = useState((subject?.electrodes ?? []).map((electrode, key) => ({ key, electrode })));
  const save = async ({ text, number, checked }: Entries) => {
    const texts = ["species", "strain", "sex", "birth_date", "group", "implant_date", "description"];
    const electrodes = rows.map(({ key, electrode }) => ({
      ...electrode,
      ...Object.fromEntries(
        ELECTRODE.map(([field, , unit]) => [
          field,
          unit ? number(`${key}.${field}`) : text(`${key}.${field}`) || null,
        ]),
      ),
    }));
    const body = {
      ...Object.fromEntries(texts.map((key) => [key, text(key) || null])),
      name: text("name"),
      weight_g: number("weight_g"),
      shared: checked("shared"),
      electrodes,
    };
    const saved = await (subject
      ? api("patch", "/subjects/{id}", { id: subject.id }, body)
      : api("post", "/subjects", {}, body));
    closeDialog();
    onSaved(saved);
  };
  return (
    <Form submit="Save" onSubmit={save}>
      <div class="fields">
        <Field label="Name" name="name" initial={subject?.name} required />
        <Field label="Group" name="group" initial={subject?.group} help="Results are pooled by it." />
        <Field label="Species" name="species" initial={subject?.species} placeholder="Rattus norvegicus" />
        <Field label="Strain" name="strain" initial={subject?.strain} />
      </div>
      <div class="fields">
        <Field label="Sex" name="sex" initial={subject?.sex} options={Object.entries(SEXES)} />
        <Field label="Weight (g)" name="weight_g" type="number" initial={subject?.weight_g} />
        <Field label="Born" name="birth_date" type="date" initial={subject?.birth_date} />
        <Field label="Implanted" name="implant_date" type="date" initial={subject?.implant_date} />
      </div>
      <Field label="Description" name="description" initial={subject?.description} />
      <h3 class="eyebrow">Electrodes</h3>
      {rows.length > 0 && (
        <div class="entry-table">
          <Table
            label="Electrodes"
            head={[...ELECTRODE.map(([, title, unit]) => (unit ? `${title} (${unit})` : title)), ""]}
            csv={false}
          >
            {rows.map(({ key, electrode }, at) => (
              <tr key={key}>
                {ELECTRODE.map(([field, title, unit]) => (
                  <td key={field}>
                    <input
                      name={`${key}.${field}`}
                      aria-label={`${title} of electrode ${at + 1}`}
                      type={(unit ? "number" : "text") as "number"}
                      step="any"
                      required={field === "name"}
                      defaultValue={String(electrode[field] ?? "")}
                    />
                  </td>
                ))}
                <td>
                  <Button
                    look="quiet"
                    icon="close"
                    label={`Remove electrode ${at + 1}`}
                    onClick={() => setRows(rows.filter((row) => row.key !== key))}
                  />
                </td>
              </tr>
            ))}
          </Table>
        </div>
      )}
      <div class="row">
        <Button
          icon="plus"
          onClick={() => setRows([...rows, { key: (rows.at(-1)?.key ?? -1) + 1, electrode: { name: "" } }])}
        >
          Add electrode
        </Button>
        <span class="help">AP is anterior, ML to the right and DV in depth, from your landmark.</span>
      </div>
      <Check name="shared" initial={subject?.shared}>
        Share with the lab, so that others can record it
      </Check>
    </Form>
  );
}
