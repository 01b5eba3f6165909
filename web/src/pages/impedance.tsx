// Measured impedances: the latest on a rig, and a subject's over the weeks.
import { api } from "../api/client";
import { useQuery } from "../api/query";
import type { Rig, Schemas } from "../api/types";
import { link } from "../lib/router";
import { dateTime } from "../lib/time";
import { number, quantity } from "../lib/units";
import { Chart } from "../plot/chart";
import { DataTable } from "../ui/data-table";
import { Card, Empty, Loaded } from "../ui/parts";

type Impedance = Schemas["Impedance"];
type Subject = Schemas["SubjectDetail"];
type Row = Schemas["ChannelImpedance"] & { of: Impedance };

const DAY_MS = 86_400_000;
const MOST_LINES = 16;
const rowsOf = (of: Impedance): Row[] => of.channels.map((each) => ({ ...each, of }));
const VALUES = [
  { title: "Impedance", unit: "Ω", value: (row: Row) => row.impedance_ohm },
  {
    title: "Phase",
    unit: "°",
    value: (row: Row) => row.phase_deg,
    show: (row: Row) => `${number(row.phase_deg)}°`,
  },
];

export function RigImpedance({ rig }: { rig: Rig }) {
  const query = useQuery(() => api("get", "/impedances", { rig: rig.id, limit: 1 }), [], 2000);
  return (
    <Loaded query={query}>
      {({ items: [last] }) =>
        last ? (
          <div>
            <p class="toolbar help">
              {last.simulated ? "Simulated" : "Measured"} {dateTime(last.created_at)} at{" "}
              {quantity(last.frequency_hz, "Hz")}.{" "}
              {last.subject_id ? (
                <a href={link(["subjects", last.subject_id])}>It is kept with the subject.</a>
              ) : (
                "Put a subject on the rig to follow its electrodes over the weeks."
              )}
            </p>
            <DataTable<Row>
              label="Impedances"
              caption={rig.name}
              rows={rowsOf(last)}
              columns={[{ title: "Channel", value: (row) => row.channel }, ...VALUES]}
            />
          </div>
        ) : (
          <Empty title="You have measured none on this rig">Press Measure impedance among its actions.</Empty>
        )
      }
    </Loaded>
  );
}

function History({ subject, all }: { subject: Subject; all: Impedance[] }) {
  const named = (channel: string) =>
    subject.electrodes.find((each) => (each.channel ?? each.name) === channel)?.name ?? channel;
  // Only like is plotted with like: impedance falls with frequency, and a twin says nothing of the subject.
  const last = all.find((each) => !each.simulated) ?? all[0]!;
  const like = all
    .filter((each) => each.simulated === last.simulated)
    .filter((each) => Math.abs(each.frequency_hz / last.frequency_hz - 1) < 0.05)
    .reverse();
  const channels = [...new Set(like.flatMap((each) => each.channels.map(({ channel }) => channel)))];
  const entered = channels.filter((channel) =>
    subject.electrodes.some(({ name }) => name === named(channel)),
  );
  const drawn = [...new Set([...entered, ...channels])].slice(0, MOST_LINES);
  const first = like[0]!.created_at;
  return (
    <div class="stack tight">
      <div class="impedance-plot">
        <Chart
          label="Impedance over time"
          caption={subject.name}
          x={like.map((each) => (Date.parse(each.created_at) - Date.parse(first)) / DAY_MS)}
          series={drawn.map((name) => ({
            name: named(name),
            draw: "both",
            values: like.map(({ channels }) => {
              const found = channels.find(({ channel }) => channel === name);
              return found ? found.impedance_ohm / 1000 : null;
            }),
          }))}
          across={{ title: `Days since ${dateTime(first)}` }}
          up={{
            title: `kΩ at ${quantity(last.frequency_hz, "Hz")}${last.simulated ? ", simulated" : ""}`,
            scale: "log",
          }}
        />
      </div>
      {(like.length < all.length || drawn.length < channels.length) && (
        <p class="muted">
          The plot has {drawn.length} of {channels.length} channels, and the {like.length} of {all.length}{" "}
          measurements that are of one kind and frequency.
        </p>
      )}
      <details>
        <summary>All values</summary>
        <DataTable<Row>
          label="Impedances"
          caption={subject.name}
          rows={all.flatMap(rowsOf)}
          columns={[
            {
              title: "Measured",
              value: ({ of }) => of.created_at,
              show: ({ of }) => dateTime(of.created_at),
            },
            { title: "Rig", value: ({ of }) => `${of.rig}${of.simulated ? " (simulated)" : ""}` },
            { title: "Electrode", value: (row) => named(row.channel) },
            { title: "Frequency", unit: "Hz", value: ({ of }) => of.frequency_hz },
            ...VALUES,
          ]}
        />
      </details>
    </div>
  );
}

export function SubjectImpedances({ subject }: { subject: Subject }) {
  const query = useQuery(() => api("get", "/impedances", { subject_id: subject.id, limit: 1000 }), []);
  return (
    <Card title="Impedance">
      <Loaded query={query}>
        {({ items }) =>
          items.length ? (
            <History subject={subject} all={items} />
          ) : (
            <Empty title="None has been measured">
              Put this subject on a rig, and press Measure impedance.
            </Empty>
          )
        }
      </Loaded>
    </Card>
  );
}
