// Names, bad channels and montages, of a session or of someone's setup of a rig.
import { useId, useState } from "preact/hooks";
import type { Schemas, SessionDetail, StoredStream } from "../../api/types";
import { words } from "../../lib/units";
import { LINK, type Shape } from "../../plot/lanes";
import type { Setup } from "../../plot/names";
import { Button } from "../../ui/button";
import { closeDialog } from "../../ui/dialog";
import { Check, Form } from "../../ui/form";
import { Table } from "../../ui/parts";

type Note = Schemas["ChannelNote"];
type Montage = Schemas["Montage"];

/** Each as the stream that the lab makes of it. */
export function montagesOf({ montages, streams = [] }: SessionDetail): StoredStream[] {
  return montages.flatMap(({ name, stream, pairs }) => {
    const source = streams.find((each) => each.name === stream);
    const known = new Map(source?.channels.map((each) => [each.name, each]));
    const channels = pairs
      .filter(
        ({ channel, reference }) => known.has(channel) && (reference === "average" || known.has(reference)),
      )
      .map(({ channel, reference }) => ({ ...known.get(channel)!, name: `${channel}-${reference}` }));
    return source && channels.length ? [{ ...source, name, channels }] : [];
  });
}

function Notes({ stream, notes, onChange }: { stream: Shape; notes: Note[]; onChange(notes: Note[]): void }) {
  const row = (channel: string) => {
    const isOwn = (each: Note) => each.stream === stream.name && each.channel === channel;
    const note = notes.find(isOwn) ?? { stream: stream.name, channel };
    const change = (changes: Partial<Note>) =>
      onChange([...notes.filter((each) => !isOwn(each)), { ...note, ...changes }]);
    const text = (key: "name" | "reason", label: string, disabled = false) => (
      <input
        aria-label={label}
        maxLength={80}
        disabled={disabled}
        value={note[key] ?? ""}
        onInput={(event) => change({ [key]: event.currentTarget.value })}
      />
    );
    return (
      <tr key={channel}>
        <td>{channel}</td>
        <td>{text("name", `Name of ${channel}`)}</td>
        <td>
          <Check label={`${channel} is bad`} checked={!!note.bad} onChange={(bad) => change({ bad })}>
            {null}
          </Check>
        </td>
        <td>{text("reason", `Why ${channel} is bad`, !note.bad)}</td>
      </tr>
    );
  };
  return (
    <Table label={`Channels of ${stream.name}`} head={[words(stream.name), "Name", "Bad", "Why"]} csv={false}>
      {stream.channels.map(({ name }) => row(name))}
    </Table>
  );
}

function MontageFields(props: { montage: Montage; list: string; onChange(montage: Montage | null): void }) {
  const { montage, list, onChange } = props;
  const { name, pairs } = montage;
  const side = (at: number, key: "channel" | "reference") => (
    <input
      required
      list={list}
      aria-label={`${words(key)} of pair ${at + 1} in ${name}`}
      value={pairs[at]![key]}
      onInput={({ currentTarget: { value } }) =>
        onChange({ ...montage, pairs: pairs.with(at, { ...pairs[at]!, [key]: value }) })
      }
    />
  );
  return (
    <div class="montage">
      <div class="row">
        <input
          required
          aria-label="Montage's name"
          maxLength={80}
          value={name}
          onInput={(event) => onChange({ ...montage, name: event.currentTarget.value })}
        />
        <Button
          icon="plus"
          onClick={() => onChange({ ...montage, pairs: [...pairs, { channel: "", reference: "" }] })}
        >
          Add pair
        </Button>
        <Button icon="bin" label={`Remove the montage ${name}`} onClick={() => onChange(null)} />
      </div>
      <div class="pairs-of-channels">
        {pairs.map((_, at) => (
          <span key={at} class="row tight nowrap">
            {side(at, "channel")} − {side(at, "reference")}
            <Button
              look="quiet"
              icon="close"
              label={`Remove pair ${at + 1} from ${name}`}
              onClick={() => onChange({ ...montage, pairs: pairs.filter((_, other) => other !== at) })}
            />
          </span>
        ))}
      </div>
    </div>
  );
}

interface Props {
  streams: readonly Shape[];
  setup: Setup;
  onSave(setup: Setup): Promise<unknown>;
}

export function ChannelsForm({ streams, setup, onSave }: Props) {
  const [notes, setNotes] = useState(setup.channels);
  const [montages, setMontages] = useState(setup.montages);
  const list = useId();
  const names = streams[0]?.channels.map(({ name }) => name) ?? [];
  const add = (name: string, pairs: Montage["pairs"]) => {
    const taken = montages.some((each) => each.name === name);
    setMontages([...montages, { name: taken ? `${name} ${montages.length + 1}` : name, pairs }]);
  };
  const save = async () => {
    const channels = notes.map((each) => ({
      ...each,
      name: each.name?.trim() || null,
      reason: (each.bad && each.reason?.trim()) || null,
    }));
    await onSave({ channels, montages });
    closeDialog();
  };
  return (
    <Form submit="Save" onSubmit={save}>
      <p class="help">Plots and exports show the names. Analyses and detections leave bad channels out.</p>
      <div class="entry-table">
        {streams
          .filter(({ name }) => name !== LINK)
          .map((stream) => (
            <Notes key={stream.name} stream={stream} notes={notes} onChange={setNotes} />
          ))}
      </div>
      <h3 class="eyebrow">Montages</h3>
      {montages.map((montage, at) => (
        <MontageFields
          key={at}
          montage={montage}
          list={list}
          onChange={(next) =>
            setMontages(next ? montages.with(at, next) : montages.filter((_, other) => other !== at))
          }
        />
      ))}
      <datalist id={list}>
        {[...names, "average"].map((name) => (
          <option key={name} value={name} />
        ))}
      </datalist>
      <div class="row">
        <Button
          icon="plus"
          disabled={names.length < 2}
          onClick={() =>
            add(
              "bipolar",
              names.slice(1).map((reference, at) => ({ channel: names[at]!, reference })),
            )
          }
        >
          Bipolar chain
        </Button>
        <Button
          icon="plus"
          disabled={names.length < 2}
          onClick={() =>
            add(
              "common average",
              names.map((channel) => ({ channel, reference: "average" })),
            )
          }
        >
          Common average
        </Button>
      </div>
    </Form>
  );
}
