// The part of JSON Schema that pydantic writes for settings.
import { asProblem } from "../api/client";
import { plainly } from "../lib/names";

export interface Schema {
  $ref?: string;
  $defs?: Record<string, Schema>;
  type?: string;
  title?: string;
  description?: string;
  unit?: string;
  format?: string;
  default?: unknown;
  const?: unknown;
  enum?: (string | number)[];
  minimum?: number;
  maximum?: number;
  exclusiveMinimum?: number;
  exclusiveMaximum?: number;
  properties?: Record<string, Schema>;
  required?: string[];
  items?: Schema;
  oneOf?: Schema[];
  anyOf?: Schema[];
  nullable?: boolean;
}

type Titles = Record<string, string>;
export type Values = Record<string, unknown>;

/** With its reference followed, and "or null" turned into `nullable`. */
export function resolve(schema: Schema, root: Schema): Schema {
  const { $ref, anyOf, ...own } = schema;
  if ($ref) return { ...resolve(root.$defs?.[$ref.split("/").at(-1)!] ?? {}, root), ...own };
  if (!anyOf) return schema;
  const others = anyOf.filter((each) => each.type !== "null");
  const nullable = others.length < anyOf.length;
  if (others.length === 1) return { ...resolve(others[0]!, root), ...own, nullable };
  const groups = others.every((each) => resolve(each, root).properties?.kind);
  return { ...own, nullable, ...(groups ? { oneOf: others } : { type: "any" }) };
}

/** A union's alternatives, by their `kind`. */
export function kindsOf(schema: Schema, root: Schema): Map<string, Schema> {
  const all = (schema.oneOf ?? []).map((each) => resolve(each, root));
  return new Map(all.map((each) => [String(each.properties?.kind?.const), each]));
}

/** The schema of a group, or of the alternative that `value` is. */
export function groupOf(schema: Schema, root: Schema, value: unknown): Schema {
  const resolved = resolve(schema, root);
  return kindsOf(resolved, root).get(String((value as Values | null)?.kind)) ?? resolved;
}

/** Whether a field that has no default is still to be filled in. */
export function incomplete(schema: Schema, root: Schema, value: unknown): boolean {
  if (value === null || typeof value !== "object") return false;
  const { required = [], properties = {} } = groupOf(schema, root, value);
  const values = value as Values;
  return (
    required.some((name) => values[name] === undefined) ||
    Object.entries(properties).some(([name, each]) => incomplete(each, root, values[name]))
  );
}

/** Whether a dotted path leads to a field or group of these values. */
export function hasField(schema: Schema, root: Schema, value: unknown, [name, ...rest]: string[]): boolean {
  if (name === undefined) return true;
  const field = groupOf(schema, root, value).properties?.[name];
  return (
    !!field && field.const === undefined && hasField(field, root, (value as Values | undefined)?.[name], rest)
  );
}

export function withValue(values: unknown, [name, ...rest]: string[], value: unknown): Values {
  if (name === undefined) return value as Values;
  return { ...(values as Values), [name]: withValue((values as Values | undefined)?.[name], rest, value) };
}

export function rangeOf(schema: Schema): string {
  const [low, high] = [schema.minimum ?? schema.exclusiveMinimum, schema.maximum ?? schema.exclusiveMaximum];
  const unit = schema.unit ? ` ${schema.unit}` : "";
  const [from, to] = [low, high].map((bound) =>
    bound === undefined ? "" : bound.toLocaleString("en", { maximumFractionDigits: 9 }).replace("-", "−"),
  );
  const above = schema.exclusiveMinimum === undefined ? "" : "Above ";
  if (schema.enum || !(from || to)) return "";
  if (from && to) return `${above}${from}${above && ", up"} to ${to}${unit}.`;
  return from ? `${above || "At least "}${from}${unit}.` : `At most ${to}${unit}.`;
}

/** What a form calls each field, by every ending of its dotted path. */
export function titlesOf(schema: Schema, root: Schema, value: unknown, path: string[] = []): Titles {
  const titles: Titles = {};
  for (const [name, given] of Object.entries(groupOf(schema, root, value).properties ?? {})) {
    const own = [...path, name];
    const { title, properties, oneOf } = resolve(given, root);
    if (properties || oneOf)
      Object.assign(titles, titlesOf(given, root, (value as Values | null)?.[name], own));
    else if (title) for (const at of own.keys()) titles[own.slice(at).join(".")] = title;
  }
  return titles;
}

/** A refusal, with the fields called what this form calls them. */
export function refusalIn(schema: Schema, values: unknown, error: unknown): string {
  const { message, extra } = asProblem(error);
  return extra.detail ? plainly(extra.detail, titlesOf(schema, schema, values), extra.field) : message;
}

/** Nested values by dotted path. */
export function flatten(values: Values, prefix = ""): [string, unknown][] {
  return Object.entries(values).flatMap(([name, value]): [string, unknown][] =>
    value && typeof value === "object" && !Array.isArray(value)
      ? flatten(value as Values, `${prefix}${name}.`)
      : [[prefix + name, value]],
  );
}

export const shown = (value: unknown): string =>
  typeof value === "string" ? value : (JSON.stringify(value) ?? "");
