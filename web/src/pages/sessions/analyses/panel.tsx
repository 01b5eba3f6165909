// The lab's analyses, of the span, channels and filters that the traces show.

import { useEffect, useId, useRef, useState } from "preact/hooks";
import { api, asProblem } from "../../../api/client";
import { useQuery } from "../../../api/query";
import type { Cell } from "../../../lib/csv";
import { eventName, plainly } from "../../../lib/names";
import { clock } from "../../../lib/time";
import type { Mark } from "../../../plot/data";
import { filtering } from "../../../plot/filters";
import { namesIn } from "../../../plot/lanes";
import { isBad } from "../../../plot/names";
import { describeFilters } from "../../../plot/tools";
import { Button } from "../../../ui/button";
import { DataTable } from "../../../ui/data-table";
import { Choice } from "../../../ui/form";
import { Empty, Loading } from "../../../ui/parts";
import type { Review } from "../review";
import { cleaningOf } from "../stored";
import { calibration, correlation, transients } from "./chemical";
import { average, bandPower, seizures, spectrum, spikes } from "./electrical";
import { generic } from "./generic";
import { currents, type Outcome, type Parameter } from "./outcome";
import { psth } from "./psth";

/** By the name of their routes. Any other analysis of the lab's gets the generic view. */
const VIEWS = {
  spectrum,
  "band-power": bandPower,
  spikes,
  psth,
  seizures,
  transients,
  calibration,
  average,
  correlation,
};
const SHOWN_ELSEWHERE = ["filtered", "spectrogram"];
const MOST_CHANNELS = 8;

function Entry(props: {
  parameter: Parameter;
  options?: string[];
  nameOf(option: string): string;
  value: string;
  onChange(value: string): void;
}) {
  const { parameter, options, nameOf, value, onChange } = props;
  const id = useId();
  if (options)
    return (
      <Choice
        label={parameter.label}
        value={value}
        options={options.map((each) => [each, nameOf(each)])}
        onChange={onChange}
      />
    );
  return (
    <span class="choice">
      <label for={id}>{parameter.label}</label>
      <input
        id={id}
        class="short"
        type={(parameter.free ? "text" : "number") as "number"}
        step="any"
        placeholder={parameter.initial === "" ? parameter.hint : undefined}
        defaultValue={value}
        onInput={(event) => onChange(event.currentTarget.value)}
      />
      {parameter.unit && <span class="muted">{parameter.unit}</span>}
    </span>
  );
}

function Result({ outcome, caption, review }: { outcome: Outcome; caption: string; review: Review }) {
  const { summary, notices, plots, table } = outcome;
  const goTo = (timeS: number) => (
    <button type="button" class="text-button" onClick={() => review.goTo(timeS)}>
      {clock(timeS, 2)}
    </button>
  );
  const columns = table?.columns.map(({ title, unit, moment }, at) => ({
    title,
    unit: moment ? "s" : unit,
    value: (row: Cell[]) => row[at],
    show: moment ? (row: Cell[]) => goTo(Number(row[at])) : undefined,
  }));
  return (
    <>
      <p class="summary" role="status">
        {summary} {notices.length > 0 && <span class="notice-text">{plainly(notices.join(" "))}</span>}
      </p>
      <div class={`outcome ${table?.narrow ? "narrow-table" : ""}`}>
        {plots}
        {columns && table!.rows.length > 0 && (
          <DataTable label="Results" caption={caption} columns={columns} rows={table!.rows} />
        )}
      </div>
    </>
  );
}

export function Analyses({ review, marks }: { review: Review; marks: Mark[] }) {
  const { recording, span, view } = review;
  const labels = [
    ...new Set(marks.filter(({ kind }) => kind !== "settings").map(({ label }) => label)),
  ].slice(0, 200);
  const labelName = (label: string) =>
    eventName(marks.find((each) => each.label === label) ?? { kind: "", label });
  const { data: registered = [] } = useQuery(() => api("get", "/analyses"), []);
  const others = registered.filter(({ name }) => !(name in VIEWS || SHOWN_ELSEWHERE.includes(name)));
  const offered = [...Object.values(VIEWS), ...others.map(generic)].filter(
    (each) =>
      each.streams(recording.streams).length && (labels.length || (each !== average && each !== psth)),
  );
  const [analysis, setAnalysis] = useState(spectrum);
  const asking = useRef<AbortController | null>(null);
  useEffect(() => () => asking.current?.abort(), []);
  const [given, setGiven] = useState<Record<string, string>>({});
  const [result, setResult] = useState<Outcome | "working" | Error | null>(null);
  const streams = analysis.streams(recording.streams);
  const stream = streams.find(({ name }) => name === given.stream) ?? streams[0]!;
  const good = (names: string[]) => names.filter((name) => !isBad(stream.name, name));
  const inView = namesIn(review.lanes, stream.name);
  // A bad channel is analysed only where nothing else is shown.
  const shown = good(inView).length ? good(inView) : inView;
  const channels = (shown.length ? shown : [stream.channels[0]!.name]).slice(
    0,
    analysis.oneChannel ? 1 : MOST_CHANNELS,
  );
  const filtered = stream === recording.streams[0] && filtering(view.filters);
  const optionsOf = ({ options, initial }: Parameter) =>
    options === "labels" ? [...(initial ? [String(initial)] : []), ...labels] : options;
  const text = (name: string) => {
    const parameter = analysis.parameters.find((each) => each.name === name)!;
    return given[name] || String(parameter.initial || optionsOf(parameter)?.[0] || "");
  };
  const what = `${channels.length > 2 ? `${channels[0]} to ${channels.at(-1)}` : channels.join(" and ")}, ${clock(span.startS, 1)} to ${clock(span.stopS, 1)}`;
  const choose = (title: string) => {
    asking.current?.abort();
    setAnalysis(offered.find((each) => each.title === title)!);
    setGiven({});
    setResult(null);
  };
  const cancel = () => {
    asking.current?.abort();
    setResult(null);
  };
  const run = async () => {
    asking.current?.abort();
    asking.current = new AbortController();
    const { signal } = asking.current;
    setResult("working");
    const part = {
      id: recording.id,
      signal,
      stream: stream.name,
      start_s: span.startS,
      stop_s: span.stopS,
      channels,
      ...(filtered && cleaningOf(view.filters)),
    };
    const context = {
      text,
      around: () => labelName(text("label")),
      number: (name: string) => Number(text(name)),
      chemical: currents(recording.streams)[0]?.name,
    };
    const about = [what, filtered && describeFilters(view.filters, true)].filter(Boolean).join(". ");
    try {
      const outcome = await analysis.run({ part, ...context, caption: `${review.caption} · ${about}` });
      if (!signal.aborted) setResult({ ...outcome, summary: `${about}. ${outcome.summary}` });
    } catch (error) {
      if (!signal.aborted) setResult(asProblem(error));
    }
  };
  return (
    <div class="analysis">
      <div class="toolbar">
        <Choice
          bare
          label="Kind of analysis"
          value={analysis.title}
          options={offered.map(({ title }) => [title, title])}
          onChange={choose}
        />
        {streams.length > 1 && (
          <Choice
            label="Stream"
            value={stream.name}
            options={streams.map(({ name }) => [name, name])}
            onChange={(stream) => setGiven({ ...given, stream })}
          />
        )}
        {analysis.parameters.map((parameter) => (
          <Entry
            key={analysis.title + parameter.name}
            parameter={parameter}
            nameOf={parameter.options === "labels" ? labelName : (option) => option.replaceAll("_", " ")}
            options={optionsOf(parameter)}
            value={text(parameter.name)}
            onChange={(value) => setGiven({ ...given, [parameter.name]: value })}
          />
        ))}
        <Button key={analysis.title} look="primary" onClick={run}>
          Analyse
        </Button>
        {result === "working" && <Button onClick={cancel}>Cancel</Button>}
      </div>
      {result === null ? (
        <Empty title={`Ready for ${what}`}>
          An analysis takes the span, the first {MOST_CHANNELS} channels and the filters that the traces show.
        </Empty>
      ) : result === "working" ? (
        <Loading>Working…</Loading>
      ) : result instanceof Error ? (
        <div class="empty" role="alert">
          <div>{result.message}</div>
        </div>
      ) : (
        <Result outcome={result} caption={`${review.caption} · ${analysis.title}`} review={review} />
      )}
    </div>
  );
}
