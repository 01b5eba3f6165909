import assert from "node:assert/strict";
import test from "node:test";
import { Pace } from "../src/live/pace";
import { Recent } from "../src/live/recent";
import { KEPT_S, NOT_RECEIVED, Track } from "../src/live/track";
import { Trace } from "../src/plot/trace";
import { samples, segment } from "./streams";

const SLOW = segment(10);
const stored = ({ strips }: Track, side: "low" | "high" = "low") =>
  strips.flatMap((strip) => [...strip[side].slice(0, strip.rows)]);

function drawn(track: Track, stopS: number, width: number): Trace {
  const trace = new Trace();
  trace.collect(track.strips, "a", { startS: 0, stopS }, width);
  return trace;
}

test("a gap keeps its cause, its pieces are joined, and the line is broken there", () => {
  const track = new Track();
  track.addRows(SLOW, samples(0, [1, 2]));
  track.addGap(SLOW, 2, 3, "brown-out");
  track.addGap(SLOW, 5, 5, "brown-out");
  track.addRows(SLOW, samples(10, [3]));
  assert.deepEqual(track.gaps, [{ startS: 0.2, stopS: 1, cause: "brown-out" }]);
  const { low, count } = drawn(track, 2, 100);
  assert.deepEqual([...low.slice(0, count)], [1, 2, NaN, 3]);
});

test("samples that this viewer missed are a gap too", () => {
  const track = new Track();
  track.addRows(SLOW, samples(0, [1, 2]));
  track.addRows(SLOW, samples(3, [4]));
  assert.deepEqual(track.gaps, [{ startS: 0.2, stopS: 0.3, cause: NOT_RECEIVED }]);
});

test("history that comes again replaces what was there, and leaves a paused copy alone", () => {
  const track = new Track();
  track.addRows(SLOW, samples(0, [1, 2, 3, 4]));
  const paused = track.copy();
  track.restart();
  track.addRows(SLOW, samples(2, [7, 8, 9]));
  assert.deepEqual([stored(track), stored(paused), track.gaps], [[1, 2, 7, 8, 9], [1, 2, 3, 4], []]);
});

test("filtered rows are flagged where the lab says that the converter clipped, across frames", () => {
  const [track, rows] = [new Track(), { shift: 2, envelope: true, rows: 2 }];
  track.expectClipped([["a", 7, 2]]);
  for (const start of [0, 8, 16]) track.addRows(SLOW, { ...samples(start, [-1, 1, -2, 2]), ...rows });
  assert.deepEqual([...track.strips[0]!.clipped!.slice(0, 6)], [0, 1, 1, 0, 0, 0]);
  assert.deepEqual(stored(track, "high"), [1, 2, 1, 2, 1, 2]);
  track.restart("other filters");
  assert.deepEqual(stored(track), []);
});

test("raw samples leave the plot as soon as a filter is chosen, and not at a mere zoom", () => {
  const [recent, { name }] = [new Recent(), SLOW.stream];
  recent.listener().rows!(SLOW, samples(0, [1, 2]));
  recent.listener();
  assert.deepEqual(stored(recent.tracks.get(name)!), [1, 2]);
  recent.listener({ filtered: name, highpass_hz: 1 });
  assert.deepEqual(stored(recent.tracks.get(name)!), []);
});

test("a one-sample spike at the converter's limit shows, flagged, among 100,000", () => {
  const counts = new Int16Array(100_000);
  counts[61_803] = 100;
  const track = new Track();
  track.addRows(segment(10_000), samples(0, counts));
  const { x, high, clipped, count } = drawn(track, 10, 100);
  const peak = high.indexOf(100);
  assert.equal(count, 100);
  assert.deepEqual([x[peak], clipped.indexOf(1), clipped.lastIndexOf(1)], [61, peak, peak]);
});

test("a link that fails at every other frame still fills the plot to its right edge", () => {
  const track = new Track();
  for (let at = 0; at < 4000; at += 2) {
    track.addRows(segment(1000), samples(at, [1]));
    track.addGap(segment(1000), at + 1, 1, "bit errors");
  }
  const { x, count } = drawn(track, 4, 50);
  assert.equal(x[count - 1], 49);
});

test("memory stops growing once the scroll-back is full", () => {
  const track = new Track();
  const sizeAt = (fromS: number, toS: number) => {
    for (let second = fromS; second < toS; second++)
      track.addRows(segment(200), samples(200 * second, new Int16Array(200)));
    return track.strips.reduce((sum, strip) => sum + strip.low.length, 0);
  };
  const full = sizeAt(0, 2 * KEPT_S);
  assert.ok(full >= 200 * KEPT_S);
  assert.ok(sizeAt(2 * KEPT_S, 20 * KEPT_S) < 1.1 * full);
});

test("a stream is known to be quiet or behind, and neither after a week of clock drift or a restart", () => {
  const pace = new Pace();
  pace.check(5, 100);
  assert.equal(pace.check(5, 103).quietS, 3);
  assert.equal(Math.round(pace.check(6, 110).behindS), 9);
  assert.equal(pace.check(1, 120).behindS, 0);
  let behindS = NaN;
  for (let second = 1; second < 7 * 86400; second += 10)
    ({ behindS } = pace.check(1 + 0.9999 * second, 120 + second));
  assert.ok(behindS < 0.1);
});
