import assert from "node:assert/strict";
import test from "node:test";
import { Filter, type Filters, NO_FILTERS } from "../src/dsp/filters";
import { Spectrograph } from "../src/dsp/spectra";
import { SpikeFinder } from "../src/dsp/spikes";
import { sine } from "./streams";

const near = (value: number, wanted: number, within: number) =>
  assert.ok(Math.abs(value - wanted) <= within, `${value} is not within ${within} of ${wanted}`);

function gain(filters: Partial<Filters>, hz: number): number {
  const values = sine(hz, 1000, 10_000);
  new Filter({ ...NO_FILTERS, ...filters }, 1000, 1).apply(values);
  return Math.sqrt(values.slice(5000).reduce((sum, value) => sum + value ** 2, 0) / 2500);
}

test("filters are 3 dB down at their corners and fall 40 dB a decade", () => {
  near(gain({ highpassHz: 10 }, 10), Math.SQRT1_2, 0.001);
  near(gain({ highpassHz: 10 }, 1), 0.01, 0.0005);
  near(gain({ lowpassHz: 100 }, 100), Math.SQRT1_2, 0.001);
  near(gain({ lowpassHz: 100 }, 5), 1, 0.001);
});

test("the notch takes the mains and its harmonics, and leaves their neighbours", () => {
  for (const hz of [50, 150]) near(gain({ notchHz: 50 }, hz), 0, 0.001);
  near(gain({ notchHz: 50 }, 40), 1, 0.01);
});

test("an offset does not ring, channels stay apart, and blocks make no difference", () => {
  const filters = { ...NO_FILTERS, highpassHz: 1, lowpassHz: 100 };
  const whole = Float64Array.from([...sine(7, 1000, 500)].flatMap((value) => [5, value]));
  const pieces = whole.slice();
  new Filter(filters, 1000, 2).apply(whole);
  const filter = new Filter(filters, 1000, 2);
  for (let at = 0; at < pieces.length; at += 14) filter.apply(pieces.subarray(at, at + 14));
  assert.deepEqual(pieces, whole);
  near(Math.max(...whole.filter((_, at) => at % 2 === 0).map(Math.abs)), 0, 1e-9);
  near(Math.max(...whole), 1, 0.15);
});

test("a sine's spectrum peaks at its frequency and holds its power", () => {
  const spectra = new Spectrograph(976.5625, 60, 300);
  spectra.add(
    0,
    sine(21, 976.5625, 8000).map((value) => 3 + 2 * value),
    false,
  );
  const density = Array.from(spectra.columns.at(-1)!.density);
  near(density.indexOf(Math.max(...density)) * spectra.binHz, 21, spectra.binHz / 2);
  near(density.reduce((sum, value) => sum + value) * spectra.binHz, 2, 0.01);
  near(spectra.columns[1]!.timeS - spectra.columns[0]!.timeS, spectra.stepS, 1e-9);
});

test("no window of a spectrogram spans a gap", () => {
  const spectra = new Spectrograph(1000, 60, 300);
  for (const startS of [0, 2, 4]) spectra.add(startS, sine(21, 1000, 1500), false);
  assert.equal(spectra.columns.length, 0);
});

test("each spike is found once and on time, also across blocks, and noise is not", () => {
  const [rateHz, planted] = [20_000, [10_000, 13_001, 16_199, 30_000]];
  let seed = 1;
  const signal = Float64Array.from({ length: 40_000 }, (_, at) => {
    seed = (seed * 48271) % 2147483647;
    return (
      seed / 2147483647 - planted.reduce((sum, peak) => sum + 6 * Math.exp(-(((at - peak) / 4) ** 2)), 0)
    );
  });
  const finder = new SpikeFinder(rateHz, 5);
  for (let at = 0; at < signal.length; at += 200) finder.add(at / rateHz, signal.slice(at, at + 200), at > 0);
  assert.equal(finder.timesS.length, planted.length);
  for (const [index, peak] of planted.entries()) near(finder.timesS[index]! * rateHz, peak, 2);
});

test("a train's pulses are taken back from the spikes, and those between them stay", () => {
  const finder = new SpikeFinder(20_000, 5);
  finder.timesS = [0.5, 1.0002, 1.05, 1.102, 1.2];
  finder.waveforms = finder.timesS.slice(1).map((timeS) => Float64Array.of(timeS));
  const train = { startS: 1, stopS: 1.1002, label: "stimulus", kind: "truth", data: { frequency_hz: 10 } };
  finder.blank([train, { startS: 0.5, stopS: 0.5, label: "stimulus", kind: "marker" }]);
  assert.deepEqual(finder.timesS, [0.5, 1.05, 1.2]);
  assert.deepEqual(
    finder.waveforms.map(([first]) => first),
    [1.05, 1.2],
  );
});
