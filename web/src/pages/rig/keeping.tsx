// Choosing what a session stores: channels and a rate for each stream.
import type { Schemas, Stream } from "../../api/types";
import { number } from "../../lib/units";
import { type Entries, Field } from "../../ui/form";

export type Store = Record<string, Schemas["Stored"]>;

export function StoreFields({ streams, store = {} }: { streams: Stream[]; store?: Store }) {
  return (
    <>
      {streams.map(({ name, channels, rate_hz }) => (
        <div class="fields" key={name}>
          <Field
            label={`Channels of ${name}`}
            name={`store.${name}.channels`}
            initial={store[name]?.channels?.join(", ")}
            placeholder={`All ${channels.length}`}
            help="Names or positions, with commas."
          />
          <Field
            label={`Rate of ${name} (S/s)`}
            name={`store.${name}.rate_hz`}
            type="number"
            min={1}
            max={rate_hz}
            initial={store[name]?.rate_hz}
            placeholder={number(rate_hz, 6)}
            help="It is filtered first."
          />
        </div>
      ))}
    </>
  );
}

export function storeOf(streams: Stream[], entries: Entries): Store {
  const chosen = streams.map(({ name }) => {
    const typed = entries.text(`store.${name}.channels`).split(",");
    const channels = typed.flatMap((each) => (/^\s*\d+\s*$/.test(each) ? Number(each) : each.trim() || []));
    const rate_hz = entries.number(`store.${name}.rate_hz`);
    return [name, { channels: channels.length ? channels : null, rate_hz }] as const;
  });
  return Object.fromEntries(chosen.filter(([, { channels, rate_hz }]) => channels || rate_hz));
}

/** The share of the rig's values that is stored. */
export function storedShare(streams: Stream[], store: Store): number {
  const values = (kept: Store) =>
    streams.reduce(
      (sum, { name, channels, rate_hz }) =>
        sum + (kept[name]?.channels ?? channels).length * (kept[name]?.rate_hz ?? rate_hz),
      0,
    );
  return values(store) / values({}) || 1;
}
