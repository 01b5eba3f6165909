// The binary form of an envelope, as docs/sessions.md describes it.
import type { Schemas } from "./types";

type Rows = "times_s" | "minimum" | "maximum";
/** NaN stands where the JSON has null. */
export type Envelope = Omit<Schemas["Envelope"], Rows> & {
  times_s: Float64Array;
  minimum: Float64Array[];
  maximum: Float64Array[];
};

const VERSION = 1;
const PREFIX_BYTES = 8;

export function decodeEnvelope(data: ArrayBuffer): Envelope {
  const prefix = new DataView(data);
  if (prefix.getUint32(0, true) !== VERSION) throw new Error("The lab has been upgraded. Reload this page.");
  const length = prefix.getUint32(4, true);
  const { bins, ...fields } = JSON.parse(
    new TextDecoder().decode(new Uint8Array(data, PREFIX_BYTES, length)),
  );
  const row = (at: number) => new Float64Array(data, PREFIX_BYTES + length + 8 * bins * at, bins);
  const rows = (first: number) => Array.from(fields.channels, (_, at) => row(first + at));
  return { ...fields, times_s: row(0), minimum: rows(1), maximum: rows(1 + fields.channels.length) };
}
