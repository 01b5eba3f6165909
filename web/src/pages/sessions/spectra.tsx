// The spectra of several sessions in one plot. The address holds the choice, so a link reopens it.

import { useRef, useState } from "preact/hooks";
import { api, asProblem } from "../../api/client";
import { useQuery } from "../../api/query";
import type { Schemas, SessionDetail } from "../../api/types";
import { csvOf } from "../../lib/csv";
import { plainly } from "../../lib/names";
import { link, route, setQuery } from "../../lib/router";
import { fileName, save } from "../../lib/save";
import { useStore } from "../../lib/store";
import { Chart } from "../../plot/chart";
import { captionOf } from "../../plot/ink";
import { Button } from "../../ui/button";
import { DataTable } from "../../ui/data-table";
import { Choice } from "../../ui/form";
import { Banner, Card, Empty, Loading, Page, Table } from "../../ui/parts";
import { root, scaled } from "./analyses/outcome";

type Spectrum = Schemas["Spectrum"];
/** A session, its stream and its channel. Empty names mean the main stream and its first good channel. */
type Pick = [id: string, stream: string, channel: string];
interface Line {
  pick: Pick;
  session?: SessionDetail;
  found?: Spectrum;
  fault?: string;
}

const MOST = 8;
const WINDOWS_S = [0.5, 1, 2, 4, 8];
const TOPS_HZ = [10, 30, 50, 100, 250, 1000, 5000];

function picksOf(text: string | null): Pick[] {
  try {
    const given: unknown[][] = JSON.parse(text ?? "[]");
    return given.slice(0, MOST).map((each) => [0, 1, 2].map((at) => String(each[at] ?? "")) as Pick);
  } catch {
    return [];
  }
}

async function load(pick: Pick, window_s: number, max_hz: number): Promise<Line> {
  const [id, stream, channel] = pick;
  const line: Line = { pick };
  try {
    line.session = await api("get", "/sessions/{id}", { id });
    const { streams = [], channels: notes } = line.session;
    const chosen = streams.find(({ name }) => name === stream) ?? streams[0];
    const bad = (notes ?? []).filter(
      (each) => each.bad && (each.stream ?? streams[0]?.name) === chosen?.name,
    );
    const good = chosen?.channels.find(({ name }) => !bad.some((each) => each.channel === name));
    const name = channel || good?.name;
    const asked = { id, stream: stream || null, channels: name ? [name] : null, window_s, max_hz };
    line.found = await api("get", "/sessions/{id}/analysis/spectrum", asked);
  } catch (error) {
    line.fault = asProblem(error).message;
  }
  return line;
}

/** Rates differ, and so do their bins. For the plot alone, each spectrum is joined up at the others'. */
function onGrid({ frequencies_hz: hz, density: [values = []] }: Spectrum, grid: number[]): (number | null)[] {
  return grid.map((each) => {
    const place = each / hz[1]!;
    const bin = Math.floor(place + 1e-9);
    const [low, high] = [values[bin], place - bin > 1e-9 ? values[bin + 1] : values[bin]];
    return bin < 1 || low == null || high == null ? null : low + (high - low) * (place - bin);
  });
}

function Overlay({ lines }: { lines: Required<Omit<Line, "fault">>[] }) {
  const { unit } = lines[0]!.found.channels[0]!;
  const alike = lines.filter(({ found }) => found.channels[0]!.unit === unit);
  const names = alike.map(({ session, found }) =>
    captionOf(`${session.name} · ${found.channels[0]!.name}`, session.simulated),
  );
  const grid = [...new Set(alike.flatMap(({ found }) => found.frequencies_hz.slice(1)))].sort(
    (a, b) => a - b,
  );
  const shown = scaled(
    names,
    alike.map(({ found }) => root(onGrid(found, grid))),
    unit,
  );
  const bands = [
    ...new Map(alike.flatMap(({ found }) => found.bands.map((band) => [band.name, band]))).values(),
  ];
  const download = () => {
    const rows = alike.flatMap(({ session, found }, at) =>
      found.frequencies_hz.map((hz, bin) => [session.id, names[at], hz, found.density[0]![bin]]),
    );
    const head = ["Session", "Spectrum", "Frequency (Hz)", `Density (${unit}²/Hz)`];
    save(new Blob([csvOf([head, ...rows])], { type: "text/csv" }), fileName("Spectra", "csv"));
  };
  const action = (
    <Button icon="download" onClick={download}>
      Download the spectra
    </Button>
  );
  return (
    <Card title="Spectra" actions={action} flush>
      {alike.length < lines.length && (
        <Banner tone="warn">Only the signals in {unit} are shown, since the others have another unit.</Banner>
      )}
      <div class="analysis overlay-plot">
        <Chart
          label="Spectra of sessions"
          caption="Whole sessions"
          x={grid}
          series={shown.series}
          across={{ title: "Frequency (Hz)" }}
          up={{ title: `${shown.unit}/√Hz`, scale: "log" }}
        />
      </div>
      <DataTable
        label="Power by band"
        caption="Spectra"
        rows={alike}
        columns={[
          { title: "Spectrum", value: (line) => names[alike.indexOf(line)] },
          { title: "Windows", unit: "", value: ({ found }) => found.windows },
          ...bands.map(({ name, low_hz, high_hz }) => ({
            title: `${low_hz}–${high_hz} Hz`,
            unit: `${unit}²`,
            value: ({ found }: { found: Spectrum }) =>
              found.bands.find((band) => band.name === name)?.power[0],
          })),
        ]}
      />
    </Card>
  );
}

function Row({ line, onChange }: { line: Line; onChange(pick: Pick | null): void }) {
  const { pick, session, found, fault } = line;
  const name = session?.name ?? pick[0];
  const signals = (session?.streams ?? []).flatMap((stream) =>
    stream.channels.map(
      (each) => [JSON.stringify([stream.name, each.name]), `${stream.name}: ${each.name}`] as const,
    ),
  );
  return (
    <tr>
      <td>{session ? <a href={link(["sessions", session.id])}>{name}</a> : name}</td>
      <td>
        {session && (
          <Choice
            bare
            label={`Channel of ${name}`}
            value={JSON.stringify(found ? [found.stream, found.channels[0]!.name] : pick.slice(1))}
            options={signals}
            onChange={(value) => onChange([pick[0], ...(JSON.parse(value) as [string, string])])}
          />
        )}
      </td>
      <td class="wraps">
        {fault ? <span class="flag bad">{fault}</span> : plainly(found?.notices.join(" ") ?? "")}
      </td>
      <td class="actions">
        <Button icon="close" label={`Remove ${name}`} onClick={() => onChange(null)} />
      </td>
    </tr>
  );
}

export function SpectraPage() {
  const { query } = useStore(route);
  const picks = picksOf(query.get("of"));
  const [windowS, topHz] = [Number(query.get("window")) || 2, Number(query.get("to")) || 100];
  const [search, setSearch] = useState("");
  const offered =
    useQuery(() => api("get", "/sessions", { q: search, limit: 100 }), [search]).data?.items ?? [];
  // A long session takes a while, so adding one does not compute the others again.
  const known = useRef(new Map<string, Line>()).current;
  const { data: lines = [], loading } = useQuery(async () => {
    const all: Line[] = [];
    for (const pick of picks) {
      const key = JSON.stringify([pick, windowS, topHz]);
      const line = known.get(key) ?? (await load(pick, windowS, topHz));
      if (line.found && line.session?.state !== "recording") known.set(key, line);
      all.push(line);
    }
    return all;
  }, [picks, windowS, topHz]);
  const choose = (next: Pick[]) => setQuery({ of: next.length ? JSON.stringify(next) : null });
  const change = (line: Line, to: Pick | null) => {
    const at = picks.findIndex((each) => String(each) === String(line.pick));
    if (at >= 0) choose([...picks.slice(0, at), ...(to ? [to] : []), ...picks.slice(at + 1)]);
  };
  const ready = lines.flatMap(({ pick, session, found }) =>
    session && found ? [{ pick, session, found }] : [],
  );
  return (
    <Page
      title="Compare spectra"
      lead={`The mean spectrum of one channel, in each of up to ${MOST} whole sessions.`}
    >
      <Card flush>
        <div class="toolbar">
          <input
            class="search"
            type="search"
            aria-label="Search"
            placeholder="Narrow the sessions to add"
            maxLength={200}
            onInput={(event) => setSearch(event.currentTarget.value)}
          />
          <Choice
            key={picks.length}
            bare
            label="Add a session"
            value=""
            disabled={picks.length >= MOST}
            options={[["", "Add a session…"], ...offered.map(({ id, name }) => [id, name] as const)]}
            onChange={(id) => id && choose([...picks, [id, "", ""]])}
          />
          <Choice
            label="Window"
            value={windowS}
            options={WINDOWS_S.map((each) => [each, `${each} s`])}
            onChange={(window) => setQuery({ window })}
          />
          <Choice
            label="Up to"
            value={topHz}
            options={TOPS_HZ.map((each) => [each, `${each} Hz`])}
            onChange={(to) => setQuery({ to })}
          />
        </div>
        {lines.length > 0 && (
          <Table list csv={false} label="Chosen sessions" head={["Session", "Channel", "Notices", ""]}>
            {lines.map((line, at) => (
              <Row key={at} line={line} onChange={(to) => change(line, to)} />
            ))}
          </Table>
        )}
        {!picks.length && <Empty title="No session is chosen">Add two or more, to see them together.</Empty>}
      </Card>
      {loading && picks.length ? <Loading>Working…</Loading> : ready.length > 0 && <Overlay lines={ready} />}
    </Page>
  );
}
