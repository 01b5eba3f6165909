// The dialog that starts a detection, in one session or in many.
import { useRef, useState } from "preact/hooks";
import { api, asProblem, Problem } from "../../api/client";
import { useQuery } from "../../api/query";
import type { Schemas } from "../../api/types";
import { SchemaForm } from "../../forms/fields";
import type { Schema, Values } from "../../forms/schema";
import { plural, words } from "../../lib/units";
import { LINK, type Picks, picked, type Shape } from "../../plot/lanes";
import { isBad } from "../../plot/names";
import { ChannelBoxes } from "../../plot/tools";
import { closeDialog, openDialog } from "../../ui/dialog";
import { Check, Choice } from "../../ui/form";
import { Loaded } from "../../ui/parts";

interface Props {
  sessions: { id: string; name: string }[];
  /** Those of a single session, with its montages. */
  streams: Shape[];
  detectors: Schemas["Detector"][];
  done(): unknown;
}

const hertz = (title: string, description: string) => ({
  title,
  description,
  unit: "Hz",
  anyOf: [{ type: "number" }, { type: "null" }],
  default: null,
});
const COMMON = {
  artifacts: {
    title: "List artifacts",
    description: "What the detector takes for blinks, chewing or movement.",
    type: "boolean",
    default: false,
  },
  highpass_hz: hertz("High-pass", "A filter before the detector."),
  notch_hz: hertz("Notch", "The mains frequency."),
};

function DetectForm({ sessions, streams, detectors, done }: Props) {
  const [kind, setKind] = useState("seizures");
  const [wanted, setWanted] = useState("");
  const [picks, setPicks] = useState<Picks>({});
  const [blind, setBlind] = useState(false);
  // After a refusal, a second try goes on with the sessions that are left.
  const started = useRef(new Set<string>()).current;
  const detector = detectors.find((each) => each.kind === kind)!;
  const offered = streams.filter(({ name }) => name !== LINK);
  const stream = offered.find(({ name }) => name === (wanted || detector.stream)) ?? offered[0];
  const good = stream?.channels.flatMap(({ name }, at) => (isBad(stream.name, name) ? [] : [at]));
  const shown = stream && good ? { [stream.name]: good.join(), ...picks } : {};
  const own = detector.options as Schema;
  const start = async (values: Values) => {
    const channels = stream && picked(stream, shown).map((at) => stream.channels[at]!.name);
    const body = { ...values, kind, blind, stream: stream?.name, channels };
    for (const { id, name } of sessions.filter((each) => !started.has(each.id))) {
      try {
        await api("post", "/sessions/{id}/detections", { id }, body);
      } catch (error) {
        const { message, status, extra } = asProblem(error);
        throw sessions.length > 1 ? new Problem(`In ${name}: ${message}`, status, extra) : error;
      }
      started.add(id);
    }
    closeDialog();
    await done();
  };
  return (
    <div class="stack">
      <div class="row">
        <Choice
          label="Kind"
          value={kind}
          options={detectors.map((each) => [each.kind, words(each.kind)])}
          onChange={setKind}
        />
        {stream && offered.length > 1 && (
          <Choice
            label="In"
            value={stream.name}
            options={offered.map(({ name }) => [name, name])}
            onChange={setWanted}
          />
        )}
      </div>
      <SchemaForm
        key={kind}
        schema={{ ...own, properties: { ...own.properties, ...COMMON } } as Schema}
        submit={sessions.length > 1 ? `Detect in ${plural(sessions.length, "session")}` : "Detect"}
        onSubmit={start}
        outcome={() => (
          <Check checked={blind} onChange={setBlind}>
            Blind: hide its session, subject and group
          </Check>
        )}
      >
        <p class="help">{own.description}</p>
        {stream && <ChannelBoxes streams={[stream]} picks={shown} onChange={setPicks} />}
      </SchemaForm>
    </div>
  );
}

function Detect(props: Omit<Props, "detectors">) {
  const query = useQuery(() => api("get", "/detectors"), []);
  return <Loaded query={query}>{(detectors) => <DetectForm {...props} detectors={detectors} />}</Loaded>;
}

export function askToDetect(sessions: Props["sessions"], done: Props["done"], streams: Shape[] = []): void {
  openDialog("New detection", <Detect sessions={sessions} streams={streams} done={done} />);
}
