// Events a day, by subject and group, over the hours that were recorded.

import { api } from "../../api/client";
import { useQuery } from "../../api/query";
import type { Schemas } from "../../api/types";
import { darkHours } from "../../lib/daytime";
import { plainly } from "../../lib/names";
import { link, route, setQuery } from "../../lib/router";
import { useStore } from "../../lib/store";
import { number, words } from "../../lib/units";
import { Bars } from "../../plot/bars";
import { Chart } from "../../plot/chart";
import { captionOf } from "../../plot/ink";
import { type Column, DataTable } from "../../ui/data-table";
import { Check, Choice } from "../../ui/form";
import { Banner, Card, Empty, Loaded } from "../../ui/parts";
import { useSubjects } from "../subjects/form";

type Rates = Schemas["EventRates"];
type Totals = Schemas["SubjectRate"] | Schemas["GroupRate"];
type Named = { subject?: string | null; subject_id?: string | null; group: string | null; period: string };

const DAY_MS = 86_400_000;
const MOST_LINES = 24;

const nameOf = (row: Named) => ("subject" in row ? (row.subject ?? "No subject") : (row.group ?? "No group"));
const titleOf = (row: Named) => (row.period === "all" ? nameOf(row) : `${nameOf(row)}, ${row.period}`);

const SUBJECT: Column<Named> = {
  title: "Subject",
  value: nameOf,
  show: (row) =>
    row.subject_id ? <a href={link(["subjects", row.subject_id])}>{nameOf(row)}</a> : nameOf(row),
};
const GROUP: Column<Named> = { title: "Group", value: (row) => row.group };
const PERIOD: Column<Named> = { title: "Period", value: (row) => row.period };
const RATE: Column<Pick<Totals, "recorded_h" | "events" | "per_day">>[] = [
  { title: "Recorded", unit: "h", value: (row) => row.recorded_h },
  { title: "Events", unit: "", value: (row) => row.events },
  { title: "A day", unit: "", value: (row) => row.per_day, show: (row) => number(row.per_day ?? NaN) },
];
const TOTALS: Column<Totals>[] = [
  {
    title: "A day, light",
    unit: "",
    value: (row) => row.light_per_day,
    show: (row) => number(row.light_per_day ?? NaN),
  },
  {
    title: "A day, dark",
    unit: "",
    value: (row) => row.dark_per_day,
    show: (row) => number(row.dark_per_day ?? NaN),
  },
  { title: "Mean duration", unit: "s", value: (row) => row.mean_duration_s },
  { title: "Median duration", unit: "s", value: (row) => row.median_duration_s },
  { title: "Unreviewed", unit: "", value: (row) => row.unreviewed },
];

function Plots({ rates, caption }: { rates: Rates; caption: string }) {
  const { subjects, groups, days } = rates;
  const bars = subjects.map((row) => ({
    name: titleOf(row),
    value: row.per_day ?? 0,
    text: number(row.per_day ?? NaN),
  }));
  const byHour = (groups.length > 1 ? groups : subjects).slice(0, MOST_LINES).map((row) => {
    const values = row.events_by_hour.map((events, at) => events / row.recorded_h_by_hour[at]!);
    return { name: titleOf(row), values: [null, ...values, null], draw: "both" as const };
  });
  const dates = [...new Set(days.map(({ date }) => date))].sort();
  const byDay = subjects.slice(0, MOST_LINES).map((row) => {
    const own = days.filter((day) => day.subject_id === row.subject_id && titleOf(day) === titleOf(row));
    const values = dates.map((date) => own.find((day) => day.date === date)?.per_day ?? null);
    return { name: titleOf(row), values, draw: "both" as const };
  });
  const dark = darkHours(rates, 0, 86400).map(([from, to]): [number, number] => [from / 3600, to / 3600]);
  return (
    <div class="rate-plots">
      <Card flush title="Events a day">
        <Bars label="Events a day" caption={caption} bars={bars} />
      </Card>
      <Card flush title="By time of day">
        <Chart
          label="Events by time of day"
          caption={caption}
          x={[0, ...Array.from({ length: 24 }, (_, hour) => hour + 0.5), 24]}
          series={byHour}
          across={{ title: `Hour of the day in ${rates.time_zone}; dark hours are shaded`, dark }}
          up={{ title: "Events an hour" }}
        />
      </Card>
      {dates.length > 1 && (
        <Card flush title="Day by day">
          <Chart
            label="Events day by day"
            caption={caption}
            x={dates.map((date) => (Date.parse(date) - Date.parse(dates[0]!)) / DAY_MS)}
            series={byDay}
            across={{ title: `Days from ${dates[0]}` }}
            up={{ title: "Events a day" }}
          />
        </Card>
      )}
    </div>
  );
}

function Tables({ rates, caption }: { rates: Rates; caption: string }) {
  const period = rates.subjects.some((row) => row.period !== "all") ? [PERIOD] : [];
  const spread: Column<Schemas["GroupRate"]>[] = [
    { title: "Subjects", unit: "", value: (row) => row.subjects },
    {
      title: "Their mean a day",
      unit: "",
      value: (row) => row.mean_per_day,
      show: (row) => number(row.mean_per_day ?? NaN),
    },
    {
      title: "Its SD",
      unit: "",
      value: (row) => row.sd_per_day,
      show: (row) => number(row.sd_per_day ?? NaN),
    },
  ];
  const date: Column<Schemas["DayRate"]> = { title: "Date", value: (row) => row.date };
  const hours = rates.subjects.flatMap((row) =>
    row.events_by_hour.map((events, hour) => ({
      ...row,
      hour,
      events,
      recorded_h: row.recorded_h_by_hour[hour]!,
    })),
  );
  const hour: Column<(typeof hours)[number]> = { title: "Hour", unit: "", value: (row) => row.hour };
  return (
    <>
      <Card flush title="By subject">
        <DataTable<Totals>
          label="By subject"
          caption={caption}
          rows={rates.subjects}
          columns={[SUBJECT, GROUP, ...period, ...RATE, ...TOTALS]}
        />
      </Card>
      {rates.groups.length > 0 && (
        <Card flush title="By group">
          <DataTable<Schemas["GroupRate"]>
            label="By group"
            caption={caption}
            rows={rates.groups}
            columns={[
              { title: "Group", value: nameOf },
              ...period,
              ...RATE,
              ...spread,
              ...TOTALS.slice(0, 3),
            ]}
          />
        </Card>
      )}
      <Plots rates={rates} caption={caption} />
      <div class="columns even long-tables">
        <Card flush title="By day">
          <DataTable<Schemas["DayRate"]>
            label="By day"
            caption={caption}
            rows={rates.days}
            columns={[SUBJECT, ...period, date, ...RATE]}
          />
        </Card>
        <Card flush title="By hour of the day">
          <DataTable<(typeof hours)[number]>
            label="By hour"
            caption={caption}
            rows={hours}
            columns={[SUBJECT, ...period, hour, ...RATE.slice(0, 2)]}
          />
        </Card>
      </div>
    </>
  );
}

export function Results() {
  const { query: asked } = useStore(route);
  const get = (name: string) => asked.get(name) ?? "";
  const kind = get("kind") || "seizures";
  const question = {
    kind,
    subject_id: get("subject") ? [get("subject")] : [],
    group: get("group"),
    label: get("label"),
    since: get("since"),
    until: get("until"),
    split_at: get("split"),
    tag: get("tags")
      .split(",")
      .map((tag) => tag.trim())
      .filter(Boolean),
    count_unreviewed: asked.has("unreviewed"),
  };
  const query = useQuery(() => api("get", "/event-rates", question), [question]);
  const subjects = useSubjects().data ?? [];
  const kinds = useQuery(() => api("get", "/detectors"), []).data?.map((each) => each.kind) ?? [kind];
  const groups = [...new Set(subjects.flatMap(({ group }) => group ?? []))];
  const choice = (name: string, label: string, options: string[][]) => (
    <Choice
      bare
      label={label}
      value={name === "kind" ? kind : get(name)}
      options={options as [string, string][]}
      onChange={(value) => setQuery({ [name]: value })}
    />
  );
  const entry = (name: string, label: string, placeholder?: string) => (
    <label class="choice">
      <span class="muted">{label}</span>
      <input
        type={(placeholder ? "text" : "datetime-local") as "text"}
        placeholder={placeholder}
        defaultValue={get(name)}
        onChange={(event) => setQuery({ [name]: event.currentTarget.value })}
      />
    </label>
  );
  return (
    <div class="stack">
      <Card flush>
        <div class="toolbar">
          {choice(
            "kind",
            "Kind",
            kinds.map((each) => [each, words(each)]),
          )}
          {choice("subject", "Subject", [
            ["", "Every subject"],
            ...subjects.map(({ id, name }) => [id, name]),
          ])}
          {choice("group", "Group", [["", "Every group"], ...groups.map((each) => [each, each])])}
          {entry("label", "Label", "Any but artifact")}
          {entry("since", "From")}
          {entry("until", "To")}
          {entry("split", "Before and after")}
          {entry("tags", "Or by tags", "baseline, drug")}
          <Check
            checked={question.count_unreviewed}
            onChange={(on) => setQuery({ unreviewed: on ? 1 : null })}
          >
            Count unreviewed candidates too
          </Check>
        </div>
      </Card>
      <Loaded query={query}>
        {(rates) => (
          <>
            {rates.notices.map((notice) => (
              <Banner key={notice} tone="warn">
                <p>{plainly(notice)}</p>
              </Banner>
            ))}
            {rates.subjects.length ? (
              <Tables rates={rates} caption={captionOf(words(kind), rates.simulated)} />
            ) : (
              <Empty title="Nothing has been searched">
                Results count the accepted events of sessions that have a detection.
              </Empty>
            )}
            <p class="help">
              A day is 24 hours that have samples and were searched. Times are in {rates.time_zone}, with
              lights on at {rates.lights_on} and off at {rates.lights_off}.
            </p>
          </>
        )}
      </Loaded>
    </div>
  );
}
