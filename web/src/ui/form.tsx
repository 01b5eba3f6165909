import { type ComponentChildren, createContext, type InputHTMLAttributes } from "preact";
import { useContext, useId, useLayoutEffect, useRef, useState } from "preact/hooks";
import { asProblem, type Problem } from "../api/client";

export interface Entries {
  text(name: string): string;
  /** Null for an empty field. */
  number(name: string): number | null;
  checked(name: string): boolean;
}

const Fault = createContext<Problem | null>(null);

interface FormProps {
  children?: ComponentChildren;
  submit: string;
  danger?: boolean;
  disabled?: boolean;
  /** More buttons, beside the one that submits. */
  extra?: ComponentChildren;
  onSubmit(entries: Entries, form: HTMLFormElement): unknown;
}

/** A refusal shows beside the field that it names, or else above the button. What was typed stays. */
export function Form({ children, submit, danger, disabled, extra, onSubmit }: FormProps) {
  const [fault, setFault] = useState<{ problem: Problem; placed: boolean } | null>(null);
  const [busy, setBusy] = useState(false);
  const send = async (form: HTMLFormElement) => {
    const data = new FormData(form);
    const text = (name: string) => String(data.get(name) ?? "");
    setBusy(true);
    setFault(null);
    try {
      const number = (name: string) => (text(name) === "" ? null : Number(text(name)));
      await onSubmit({ text, number, checked: (name) => data.has(name) }, form);
    } catch (error) {
      const problem = asProblem(error);
      const field = form.querySelector<HTMLElement>(
        `.field [name="${CSS.escape(problem.extra.field ?? "")}"]`,
      );
      setFault({ problem, placed: field !== null });
      field?.focus();
    }
    setBusy(false);
  };
  return (
    <form
      class="form"
      onSubmit={(event) => {
        event.preventDefault();
        if (!busy) send(event.currentTarget);
      }}
    >
      <Fault.Provider value={fault?.problem ?? null}>{children}</Fault.Provider>
      {fault && !fault.placed && <Complaint>{fault.problem.message}</Complaint>}
      <div class="row">
        <button
          type="submit"
          class={`button ${danger ? "danger" : "primary"}`}
          aria-disabled={busy || undefined}
          disabled={disabled}
        >
          {submit}
        </button>
        {extra}
      </div>
    </form>
  );
}

export function Complaint({ children, id }: { children: ComponentChildren; id?: string }) {
  const element = useRef<HTMLParagraphElement>(null);
  useLayoutEffect(() => void element.current!.scrollIntoView({ block: "nearest" }), []);
  return (
    <p class="complaint" role="alert" id={id} ref={element}>
      {children}
    </p>
  );
}

export type Options = readonly (readonly [value: string | number, label: string])[];

export const optionsOf = (options: Options, chosen?: unknown) =>
  options.map(([value, label]) => (
    <option
      key={value}
      value={value}
      selected={chosen === undefined ? undefined : String(value) === String(chosen)}
    >
      {label}
    </option>
  ));

interface FieldProps
  extends Pick<InputHTMLAttributes, "min" | "max" | "step" | "autocomplete" | "maxLength"> {
  label: string;
  name: string;
  type?: "text" | "password" | "number" | "date" | "datetime-local" | "lines" | "file";
  initial?: string | number | null;
  options?: Options;
  /** Hears of each choice among `options`. */
  onChoose?(value: string): void;
  help?: string;
  placeholder?: string;
  required?: boolean;
  disabled?: boolean;
  autofocus?: boolean;
}

export function Field({ label, type = "text", initial, options, help, onChoose, ...rest }: FieldProps) {
  const id = useId();
  const problem = useContext(Fault);
  const fault = problem?.extra.field === rest.name ? problem.message : null;
  const [first] = useState(String(initial ?? options?.[0]?.[0] ?? ""));
  const [chosen, setChosen] = useState(first);
  const { name, required, disabled, placeholder } = rest;
  const common = { id, name, required, disabled, "aria-invalid": !!fault, "aria-describedby": `${id}-note` };
  return (
    <div class="field">
      <label for={id}>{label}</label>
      {options ? (
        <select
          {...common}
          value={chosen}
          onChange={({ currentTarget: { value } }) => {
            setChosen(value);
            onChoose?.(value);
          }}
        >
          {optionsOf(options)}
        </select>
      ) : type === "lines" ? (
        <textarea {...common} rows={4} placeholder={placeholder} defaultValue={first} />
      ) : (
        <input
          step={type === "number" ? "any" : undefined}
          {...rest}
          {...common}
          type={type as "text"}
          defaultValue={first}
        />
      )}
      <div id={`${id}-note`}>
        {fault ? <Complaint>{fault}</Complaint> : help && <p class="help">{help}</p>}
      </div>
    </div>
  );
}

interface CheckProps {
  children: ComponentChildren;
  name?: string;
  label?: string;
  initial?: boolean;
  checked?: boolean;
  disabled?: boolean;
  onChange?(checked: boolean): unknown;
}

export function Check({ children, name, label, initial, checked, disabled, onChange }: CheckProps) {
  const [own, setOwn] = useState(initial ?? false);
  const change = (now: boolean) => {
    setOwn(now);
    onChange?.(now);
  };
  return (
    <label class="check">
      <input
        type="checkbox"
        name={name}
        aria-label={label}
        checked={checked ?? own}
        disabled={disabled}
        onChange={(event) => change(event.currentTarget.checked)}
      />
      {children}
    </label>
  );
}

interface ChoiceProps {
  label: string;
  /** Leaves the label to screen readers, where the options speak for themselves. */
  bare?: boolean;
  value: string | number;
  options: Options;
  disabled?: boolean;
  onChange(value: string): unknown;
}

/** A labelled list in a toolbar, which acts at once. */
export function Choice({ label, bare, value, options, disabled, onChange }: ChoiceProps) {
  const id = useId();
  return (
    <span class="choice">
      <label for={id} class={bare ? "unseen" : ""}>
        {label}
      </label>
      <select
        id={id}
        value={value}
        disabled={disabled}
        onChange={(event) => onChange(event.currentTarget.value)}
      >
        {optionsOf(options)}
      </select>
    </span>
  );
}
