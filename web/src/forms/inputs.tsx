// One input for each type that a schema can give.
import { useState } from "preact/hooks";
import { words } from "../lib/units";
import { optionsOf } from "../ui/form";
import { type Schema, shown } from "./schema";

export interface InputProps {
  schema: Schema;
  value: unknown;
  attributes: { id: string; disabled: boolean; "aria-invalid": boolean; "aria-describedby": string };
  onChange(value: unknown): void;
  /** What the field would give if it were left now, and `undefined` once it has been. */
  onTyping?(value: unknown): void;
}

const MOST_TOGGLES = 32;

export const hasToggles = ({ items, nullable }: Schema): boolean =>
  !nullable && items?.type === "integer" && items.minimum === 0 && (items.maximum ?? Infinity) < MOST_TOGGLES;

/** What does not parse is passed on as it is, so that the lab says what is wrong with it. */
function parse(text: string, schema: Schema): unknown {
  const numeric = (word: string) => (word.trim() && Number.isFinite(Number(word)) ? Number(word) : word);
  if (!text.trim() && (schema.nullable || schema.type !== "string")) {
    return schema.nullable ? null : schema.type === "array" ? [] : undefined;
  }
  if (schema.type === "string") return text;
  if (schema.type === "array" && schema.items?.type === "string")
    return text.split(",").map((word) => word.trim());
  if (schema.type === "array" && !/[[{]/.test(text))
    return text.split(",").map((word) => numeric(word.trim()));
  try {
    return JSON.parse(text);
  } catch {
    return numeric(text);
  }
}

function write(value: unknown): string {
  const plain = Array.isArray(value) && value.every((each) => typeof each !== "object");
  return plain ? value.join(", ") : value == null ? "" : shown(value);
}

/** Takes effect on Enter or on leaving the field. News from the lab never overwrites what is being typed. */
function Typed({ schema, value, attributes, onChange, onTyping }: InputProps) {
  const [typed, keep] = useState<string | null>(null);
  const setTyped = (text: string | null) => {
    keep(text);
    onTyping?.(text === null ? undefined : parse(text, schema));
  };
  const numeric = schema.type === "number" || schema.type === "integer";
  return (
    <input
      {...attributes}
      type={(numeric ? "number" : "text") as "text"}
      step={numeric ? "any" : undefined}
      autocomplete="off"
      placeholder={schema.nullable ? (schema.type === "array" ? "All" : "None") : undefined}
      value={typed ?? write(value)}
      onInput={(event) => setTyped(event.currentTarget.value)}
      onBlur={() => setTyped(null)}
      onKeyDown={(event) => event.key === "Escape" && setTyped(null)}
      onChange={({ currentTarget: input }) => {
        const parsed = parse(input.value, schema);
        setTyped(null);
        if (parsed !== undefined && !input.validity.badInput) onChange(parsed);
      }}
    />
  );
}

function Toggles({ schema, value, attributes, onChange }: InputProps) {
  const chosen = Array.isArray(value) ? (value as number[]) : [];
  const toggled = (at: number) =>
    chosen.includes(at) ? chosen.filter((each) => each !== at) : [...chosen, at].sort((a, b) => a - b);
  return (
    <fieldset class="toggles" aria-label={schema.title} disabled={attributes.disabled}>
      {Array.from({ length: schema.items!.maximum! + 1 }, (_, at) => (
        <button
          key={at}
          type="button"
          aria-pressed={chosen.includes(at)}
          title="With Shift, this one alone"
          onClick={(event) => onChange(event.shiftKey ? [at] : toggled(at))}
        >
          {at}
        </button>
      ))}
    </fieldset>
  );
}

export function Input(props: InputProps) {
  const { schema, value, attributes, onChange } = props;
  if (schema.enum) {
    const choices = [...(schema.nullable || value == null ? [null] : []), ...schema.enum];
    const label = (each: unknown) =>
      each === null ? "None" : typeof each === "string" ? words(each) : String(each);
    return (
      <select
        {...attributes}
        value={String(value ?? "")}
        onChange={(event) => onChange(choices[event.currentTarget.selectedIndex])}
      >
        {optionsOf(choices.map((each) => [each ?? "", label(each)]))}
      </select>
    );
  }
  if (schema.type === "boolean") {
    return (
      <input
        {...attributes}
        type="checkbox"
        checked={value === true}
        onChange={(event) => onChange(event.currentTarget.checked)}
      />
    );
  }
  return hasToggles(schema) ? <Toggles {...props} /> : <Typed {...props} />;
}
