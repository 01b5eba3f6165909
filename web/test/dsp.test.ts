import assert from "node:assert/strict";
import test from "node:test";
import { Spectrograph } from "../src/dsp/spectra";
import { sine } from "./streams";

const near = (value: number, wanted: number, within: number) =>
  assert.ok(Math.abs(value - wanted) <= within, `${value} is not within ${within} of ${wanted}`);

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
