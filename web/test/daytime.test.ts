import assert from "node:assert/strict";
import { test } from "node:test";
import { Daytime, darkHours } from "../src/lib/daytime";

const ZURICH = { time_zone: "Europe/Zurich", lights_on: "07:00", lights_off: "19:00" };
const hours = (spans: number[][]) => spans.map((span) => span.map((seconds) => seconds / 3600));

test("times are the lab's, to a fraction of a second, in any zone", () => {
  const originMs = Date.parse("2026-03-02T17:59:59.750Z");
  assert.equal(new Daytime(originMs, ZURICH).text(0.5, 2), "19:00:00.25");
  assert.equal(new Daytime(originMs, { ...ZURICH, time_zone: "America/St_Johns" }).text(0.25), "14:30:00");
  assert.equal(new Daytime(originMs, { ...ZURICH, time_zone: "UTC" }).text(0.249, 2), "18:00:00.00");
});

test("the night on which the clocks go back is 13 hours long, and ticks stay on the wall clock", () => {
  const noon = new Daytime(Date.parse("2026-10-24T10:00Z"), ZURICH);
  assert.deepEqual(hours(noon.dark(0, 25 * 3600)), [[7, 20]]);
  const ticks = noon.ticks(1, 25 * 3600, 6 * 3600);
  assert.deepEqual(hours([ticks]), [[6, 12, 19, 25]]);
  assert.equal(noon.brief(ticks[2]!), "06:00");
});

test("a reversed cycle is dark by day, and equal times mean constant darkness", () => {
  const dark = (lights_on: string, lights_off: string) =>
    hours(darkHours({ ...ZURICH, lights_on, lights_off }, 0, 86400));
  assert.deepEqual(dark("22:30", "10:00"), [[10, 22.5]]);
  assert.deepEqual(dark("07:00", "07:00"), [
    [0, 7],
    [7, 24],
  ]);
});
