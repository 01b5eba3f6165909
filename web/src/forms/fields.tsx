// A form drawn from a JSON Schema.

import type { ComponentChildren } from "preact";
import { useId, useState } from "preact/hooks";
import { asProblem } from "../api/client";
import { plainly } from "../lib/names";
import { words } from "../lib/units";
import { Complaint, Form, optionsOf } from "../ui/form";
import { hasToggles, Input, type InputProps } from "./inputs";
import { FileChannelsInput, FileInput } from "./replay";
import {
  groupOf,
  hasField,
  kindsOf,
  rangeOf,
  refusalIn,
  resolve,
  type Schema,
  type Values,
  withValue,
} from "./schema";

export interface Editing {
  root: Schema;
  disabled?: boolean;
  /** By dotted path. */
  faults: Record<string, ComponentChildren>;
  onChange(path: string[], value: unknown): void;
  onTyping?(path: string[], value: unknown): void;
}

interface Props {
  editing: Editing;
  schema: Schema;
  path: string[];
  value: unknown;
}

function Setting(props: Props & { input(props: InputProps): ComponentChildren }) {
  const { editing, schema, path, value } = props;
  const id = useId();
  const fault = editing.faults[path.join(".")];
  // A script gives null where a person leaves the field empty.
  const description = plainly(schema.description ?? "").replace(/\bNull\b/, "Empty");
  const help = [description, rangeOf(schema)].filter(Boolean).join(" ");
  const attributes = {
    id,
    disabled: !!editing.disabled,
    "aria-invalid": !!fault,
    "aria-describedby": `${id}-help ${id}-fault`,
  };
  return (
    <div class={`setting ${hasToggles(schema) ? "whole" : ""}`}>
      <label for={id} title={help}>
        {schema.title}
      </label>
      <div class="setting-input">
        {props.input({
          schema,
          value,
          attributes,
          onChange: (next) => editing.onChange(path, next),
          onTyping: (next) => editing.onTyping?.(path, next),
        })}
        {(schema.unit || schema.type === "number" || schema.type === "integer") && (
          <span class="unit">{schema.unit}</span>
        )}
      </div>
      {help && (
        <p class="setting-help" id={`${id}-help`}>
          {help}
        </p>
      )}
      {fault && <Complaint id={`${id}-fault`}>{fault}</Complaint>}
    </div>
  );
}

function Group(props: Props & { title: string }) {
  const { editing, schema, value, title } = props;
  const kinds = kindsOf(schema, editing.root);
  const options = [...kinds].map(([kind, each]) => [kind, each.title ?? words(kind)] as const);
  const choose = ({ attributes, onChange }: InputProps) => (
    <select
      {...attributes}
      value={String((value as Values | null)?.kind ?? "")}
      onChange={({ currentTarget: { value: kind } }) => onChange(kind ? { kind } : null)}
    >
      {optionsOf([...(schema.nullable || !value ? [["", "None"] as const] : []), ...options])}
    </select>
  );
  const fault = !kinds.size && editing.faults[props.path.join(".")];
  return (
    <details class="group" open>
      <summary>{title}</summary>
      <fieldset>
        <legend class="unseen">{title}</legend>
        {kinds.size > 0 && (
          <Setting
            {...props}
            schema={{
              title,
              description: groupOf(schema, editing.root, value).description ?? schema.description,
            }}
            input={choose}
          />
        )}
        <Fields {...props} />
        {fault && <Complaint>{fault}</Complaint>}
      </fieldset>
    </details>
  );
}

export function Fields({ editing, schema, path, value }: Props) {
  const values = (value ?? {}) as Values;
  const { properties = {} } = groupOf(schema, editing.root, value);
  return Object.entries(properties).map(([name, given]) => {
    const field = resolve(given, editing.root);
    if (field.const !== undefined) return null;
    const own = {
      editing,
      path: [...path, name],
      value: values[name] === undefined ? field.default : values[name],
    };
    const key = `${values.kind}/${name}`;
    if (field.properties || field.oneOf)
      return <Group key={key} {...own} schema={field} title={given.title ?? words(name)} />;
    const input = (props: InputProps) => {
      if (field.format === "file-channels") return <FileChannelsInput {...props} file={values.file} />;
      if (field.format !== "file") return <Input {...props} />;
      // Another file has other channels.
      return (
        <FileInput
          {...props}
          onChange={(file) => editing.onChange(path, { ...values, [name]: file, channels: [] })}
        />
      );
    };
    const described = field.format === "file" ? { description: "One of your uploads, or a shared one." } : {};
    return (
      <Setting key={key} {...own} schema={{ title: words(name), ...field, ...described }} input={input} />
    );
  });
}

interface FormProps {
  schema: Schema;
  initial?: Values;
  submit: string;
  disabled?: boolean;
  children?: ComponentChildren;
  /** Shown below the fields, and drawn again as they change. */
  outcome?(values: Values): ComponentChildren;
  onSubmit(values: Values): Promise<unknown>;
}

/** The fields with a button that sends them all. */
export function SchemaForm(props: FormProps) {
  const { schema, initial = {}, submit, disabled, children, outcome, onSubmit } = props;
  const [values, setValues] = useState(initial);
  const [faults, setFaults] = useState({});
  const onChange = (path: string[], value: unknown) => setValues((before) => withValue(before, path, value));
  const [typing, setTyping] = useState<[string[], unknown] | null>(null);
  const onTyping = (path: string[], value: unknown) => setTyping(value === undefined ? null : [path, value]);
  const send = async () => {
    setFaults({});
    try {
      await onSubmit(values);
    } catch (error) {
      const { extra } = asProblem(error);
      if (!extra.field || !hasField(schema, schema, values, extra.field.split("."))) throw error;
      setFaults({ [extra.field]: refusalIn(schema, values, error) });
    }
  };
  return (
    <Form submit={submit} disabled={disabled} onSubmit={send}>
      {children}
      <div>
        <Fields
          editing={{ root: schema, disabled, faults, onChange, onTyping }}
          schema={schema}
          path={[]}
          value={values}
        />
      </div>
      {outcome?.(typing ? withValue(values, ...typing) : values)}
    </Form>
  );
}
