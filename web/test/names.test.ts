import assert from "node:assert/strict";
import test from "node:test";
import { eventName, pairsText, plainly, sessionName, titleOf } from "../src/lib/names";
import { nextStep } from "../src/pages/guide-steps";

test("a name is given in words, with the unit that it ends in", () => {
  assert.deepEqual(["link.separation_mm", "slope_per_um", "sign_in.fail"].map(titleOf), [
    "Link separation (mm)",
    "Slope (per µM)",
    "Sign in fail",
  ]);
  const pairs = Object.entries({ "potential.bias_ua": 0.5, "source.kind": "two_tones", name: "rat_7" });
  assert.equal(pairsText(pairs), "Potential bias: 0.5 µA; Source: two tones; Name: rat_7");
});

test("an action's label is put in words, and a person's marker is not", () => {
  assert.equal(eventName({ kind: "action", label: "add_bolus" }), "Add bolus");
  assert.equal(eventName({ kind: "marker", label: "add_bolus" }), "add_bolus");
  assert.equal(eventName({ kind: "settings", label: "my note", data: { gain_db: 40 } }), "my note");
});

test("a sweep's settings in a session's name are put in words, if a run made it", () => {
  const name = "rat_7 (potential.bias_ua = 1, link.mode = wired)";
  assert.equal(sessionName({ name, run: "r" }), "rat_7 (Potential bias: 1 µA, Link mode: wired)");
  assert.equal(sessionName({ name, run: null }), name);
});

test("a message calls fields what the form does, and leaves people's names and files alone", () => {
  const message = 'potential.bias_ua is 900. Lower rate_hz, or set link.mode to "wired_s".';
  assert.equal(
    plainly(message, { "potential.bias_ua": "Bias current", "link.mode": "Mode" }),
    'Bias current is 900. Lower “Rate (Hz)”, or set “Mode” to "wired_s".',
  );
  assert.equal(plainly("time_zone is unknown.", {}, "time_zone"), "Time zone is unknown.");
  for (const same of [
    "ada_l has rat_s.edf and 'dose_um'.",
    "Set rate_hz in lab.toml.",
    "constructor.x failed",
  ])
    assert.equal(plainly(same), same);
});

test("the guide asks for a recording before any experiment, and goes on if it ends early", () => {
  const seen = { holds: true, session: "none", labels: [], atSession: false } as const;
  assert.equal(nextStep({ ...seen, labels: [] }).press, "Record");
  assert.equal(nextStep({ ...seen, session: "recording", labels: ["close_eyes"] }).press, "Add a bolus");
  assert.equal(nextStep({ ...seen, holds: false, session: "ended", labels: [] }).title, "Open your session.");
});
