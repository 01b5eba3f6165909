// The names that people gave to the channels on this page, and which of them are bad.
import { useLayoutEffect } from "preact/hooks";
import type { Schemas } from "../api/types";
import { Store } from "../lib/store";

export type Setup = Pick<Schemas["Setup"], "channels" | "montages">;
type Note = { name?: string | null; bad?: boolean };

export const channelNotes = new Store(new Map<string, Note>());

const keyOf = (stream: string | null | undefined, channel: string) => `${stream}\n${channel}`;

/** With no stream, that of the first channel of this name. */
export function labelOf(stream: string | null, channel: string): string {
  const notes = channelNotes.value;
  const key =
    stream === null
      ? [...notes.keys()].find((each) => each.endsWith(`\n${channel}`))
      : keyOf(stream, channel);
  return notes.get(key ?? "")?.name ?? channel;
}

export const isBad = (stream: string, channel: string): boolean =>
  !!channelNotes.value.get(keyOf(stream, channel))?.bad;

/** For a plot or a list. A given name stands as it was typed. */
export function shownName(stream: string, channel: string): string {
  const name = channelNotes.value.get(keyOf(stream, channel))?.name ?? channel.replaceAll("_", " ");
  return isBad(stream, channel) ? `${name} (bad)` : name;
}

export function useChannelNotes(setup: Setup | undefined): void {
  useLayoutEffect(() => {
    const notes = new Map<string, Note>(
      setup?.channels.map((each) => [keyOf(each.stream, each.channel), each]),
    );
    for (const { name, stream, pairs } of setup?.montages ?? []) {
      for (const { channel, reference } of pairs) {
        const sides = [channel, reference].map((each) => ({ each, ...notes.get(keyOf(stream, each)) }));
        notes.set(keyOf(name, `${channel}-${reference}`), {
          name: sides.map((side) => side.name ?? side.each).join("-"),
          bad: sides.some((side) => side.bad),
        });
      }
    }
    channelNotes.set(notes);
    return () => channelNotes.set(new Map());
  }, [JSON.stringify([setup?.channels, setup?.montages])]);
}
