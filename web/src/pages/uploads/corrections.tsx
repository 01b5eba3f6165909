// The form in which a person overrules what an import found or assumed.
import { api } from "../../api/client";
import type { FileDetail, Schemas } from "../../api/types";
import { Button } from "../../ui/button";
import { closeDialog } from "../../ui/dialog";
import { Check, type Entries, Field, Form } from "../../ui/form";
import { Table } from "../../ui/parts";

type Corrections = Schemas["Corrections"];
type Preview = NonNullable<FileDetail["preview"]>;

const LABELS: Record<string, string> = {
  file: "File to read",
  part: "Part to read",
  layout: "Layout",
  scan_point: "Point of the sweep",
  time_column: "Column of times",
  time_unit: "Unit of the times",
  date_order: "Order of dates",
  decimal: "Decimal mark",
  spikes: "Sorted spikes",
};

export const CHOICE_NAMES: Record<string, Record<string, string>> = {
  layout: {
    columns: "A channel in each column",
    rows: "A channel in each row",
    wrapped: "One signal, along the rows",
    scans_in_columns: "Voltammetry, a scan in each column",
    scans_in_rows: "Voltammetry, a scan in each row",
  },
  decimal: { ".": "Point", ",": "Comma" },
  date_order: { day_first: "Day first", month_first: "Month first" },
  spikes: { true: "As events", false: "Left out" },
};

/** Choosing another of these changes which signals there are. */
const STRUCTURAL = ["file", "part", "layout", "scan_point", "time_column"];

/** What was assumed, and what is no longer assumed because it was corrected. */
function questions(preview: Preview, given: Record<string, unknown>) {
  return Object.keys(LABELS).flatMap((option) => {
    const assumed = preview.assumptions.find((each) => each.option === option);
    if (!assumed && given[option] === undefined) return [];
    const choices = assumed?.choices?.length ? assumed.choices : Object.keys(CHOICE_NAMES[option] ?? {});
    return [{ option, value: String(given[option] ?? assumed?.value), choices, help: assumed?.message }];
  });
}

function corrected(file: FileDetail, preview: Preview, { text, number, checked }: Entries): Corrections {
  const given = file.corrections ?? {};
  const fields: Record<string, unknown> = { ...given };
  let isRebuilt = false;
  for (const { option, value } of questions(preview, given)) {
    if (text(option) === value) continue;
    fields[option] = text(option) || undefined;
    isRebuilt ||= STRUCTURAL.includes(option);
  }
  for (const name of ["unit", "started_at", "time_zone"]) fields[name] = text(name) || undefined;
  for (const name of ["first_line", "last_line"]) fields[name] = number(name) ?? undefined;
  fields.gaps = checked("join") ? "join" : undefined;
  const each = <T,>(value: (at: number) => T | null | "") =>
    Object.fromEntries(
      preview.found_signals.flatMap(({ name }, at) => (value(at) && !isRebuilt ? [[name, value(at)]] : [])),
    );
  const triggers = Object.keys(each((at) => checked(`events ${at}`) || null));
  const isSame = preview.found_signals.every(
    ({ name, is_trigger }) => is_trigger === triggers.includes(name),
  );
  const rates = preview.found_streams.flatMap(({ name }, at) =>
    number(`rate ${at}`) && !isRebuilt ? [[name, number(`rate ${at}`)]] : [],
  );
  return {
    ...fields,
    rates_hz: Object.fromEntries(rates),
    names: each((at) => text(`name ${at}`)),
    units: each((at) => text(`unit ${at}`)),
    scales: each((at) => number(`scale ${at}`)),
    leave_out: Object.keys(each((at) => !checked(`keep ${at}`) || null)),
    events_from: isRebuilt ? null : isSame ? (given.events_from ?? null) : triggers,
  } as Corrections;
}

function Signals({ preview, given }: { preview: Preview; given: Partial<Corrections> }) {
  const cell = (field: string, at: number, name: string, value: unknown, placeholder: string) => (
    <td>
      <input
        name={`${field} ${at}`}
        aria-label={`The ${field} of ${name}`}
        type={(field === "scale" ? "number" : "text") as "text"}
        step={field === "scale" ? "any" : undefined}
        defaultValue={String(value ?? "")}
        placeholder={placeholder}
      />
    </td>
  );
  return (
    <div class="signal-corrections">
      <Table
        csv={false}
        label="Signals to correct"
        head={["Keep", "Name", "Numbers are in", "Multiply by", "Trigger"]}
      >
        {preview.found_signals.map(({ name, unit, is_trigger }, at) => (
          <tr key={name}>
            <td>
              <Check name={`keep ${at}`} label={`Keep ${name}`} initial={!given.leave_out?.includes(name)}>
                {null}
              </Check>
            </td>
            {cell("name", at, name, given.names?.[name], name)}
            {cell("unit", at, name, given.units?.[name], unit || "not stated")}
            {cell("scale", at, name, given.scales?.[name], "1")}
            <td>
              <Check name={`events ${at}`} label={`Make events of ${name}`} initial={is_trigger}>
                {null}
              </Check>
            </td>
          </tr>
        ))}
      </Table>
    </div>
  );
}

export function Correct({ file, onDone }: { file: FileDetail; onDone(file: FileDetail): void }) {
  const preview = file.preview!;
  const given = (file.corrections ?? {}) as Partial<Corrections>;
  const send = (body: Partial<Corrections>) =>
    api("put", "/files/{id}/corrections", { id: file.id }, body as Corrections)
      .then(onDone)
      .then(closeDialog);
  const isText = /text|Excel/.test(preview.format);
  return (
    <Form
      submit="Read it again"
      onSubmit={(entries) => send(corrected(file, preview, entries))}
      extra={Object.keys(given).length > 0 && <Button onClick={() => send({})}>Undo all corrections</Button>}
    >
      <p class="muted">An empty field leaves it to the file. The original is never changed.</p>
      <div class="fields">
        {questions(preview, given).map(({ option, value, choices, help }) => (
          <Field
            key={option}
            name={option}
            label={LABELS[option]!}
            initial={value}
            help={help && help.length < 90 ? help : undefined}
            options={
              choices.length
                ? [...new Set([value, ...choices])].map((each) => [
                    each,
                    CHOICE_NAMES[option]?.[each] ?? (each || "Not chosen"),
                  ])
                : undefined
            }
          />
        ))}
        {preview.found_streams.map(({ name, rate_hz }, at) => (
          <Field
            key={name}
            name={`rate ${at}`}
            type="number"
            label={preview.found_streams.length > 1 ? `Rate of ${name} (Hz)` : "Sample rate (Hz)"}
            initial={given.rates_hz?.[name]}
            placeholder={String(Number(rate_hz.toPrecision(9)))}
          />
        ))}
        <Field name="unit" label="Unit of every signal" initial={given.unit} help="Such as uV, mV or nA." />
        <Field
          name="started_at"
          label="Start"
          initial={given.started_at}
          placeholder={preview.started_at?.slice(0, 19).replace("T", " ") ?? "2026-03-14 09:30:00"}
          help="In the time zone given, or else in UTC."
        />
        <Field
          name="time_zone"
          label="Time zone"
          initial={given.time_zone}
          placeholder="UTC"
          help="Such as Europe/Zurich."
        />
        {isText && <Field name="first_line" type="number" label="First line" initial={given.first_line} />}
        {isText && <Field name="last_line" type="number" label="Last line" initial={given.last_line} />}
      </div>
      {(preview.n_gaps > 0 || given.gaps === "join") && (
        <Check name="join" initial={given.gaps === "join"}>
          Nothing was lost: close up the gaps
        </Check>
      )}
      <Signals preview={preview} given={given} />
    </Form>
  );
}
