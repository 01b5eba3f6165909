// What the guide asks for. An experiment counts only once the session holds it.

export interface Seen {
  holds: boolean;
  session: "none" | "recording" | "ended";
  /** Of the session's events, in order. */
  labels: string[];
  atSession: boolean;
}

interface Step {
  title: string;
  text: string;
  /** The control to point at. */
  press?: string;
  /** Whether it is done on the session's page, and not the rig's. */
  afterwards?: boolean;
  done(seen: Seen): boolean;
}

const recorded = (label: string) => (seen: Seen) => seen.session === "ended" || seen.labels.includes(label);

export const STEPS: Step[] = [
  {
    title: "Take the rig.",
    text: "It is a twin: a simulation of a real implant. Its controls are yours until you release it.",
    press: "Take rig",
    done: (seen) => seen.holds || seen.session === "ended",
  },
  {
    title: "Press Record.",
    text: "The upper trace is EEG, and the lower one is the current of a dopamine sensor. Nothing is kept until you record.",
    press: "Record",
    done: (seen) => seen.session !== "none",
  },
  {
    title: "Add a bolus of dopamine.",
    text: "The lower trace then climbs to a new level.",
    press: "Add a bolus",
    done: recorded("add_bolus"),
  },
  {
    title: "Close the subject's eyes.",
    text: "An alpha rhythm of about 11 Hz then grows in the EEG. Watch it for a few seconds.",
    press: "Close eyes",
    done: recorded("close_eyes"),
  },
  {
    title: "Pull the coils apart.",
    text: "In the Implant tab under the traces, drag the orange coil to the right until the implant loses its power.",
    done: recorded("brown-out"),
  },
  {
    title: "Bring the coil back.",
    text: "The lab has shaded the lost samples as a gap, with its cause. It never fills one in.",
    done: recorded("power restored"),
  },
  {
    title: "Stop the recording.",
    text: "The session now holds the signals, the gap and everything that you did.",
    press: "Stop recording",
    done: (seen) => seen.session === "ended",
  },
  {
    title: "Open your session.",
    text: "Press Release first, so that others can have the rig.",
    press: "Release",
    afterwards: true,
    done: (seen) => seen.atSession,
  },
  {
    title: "Export it.",
    text: "Export gives you an EDF+ file, which most EEG software opens.",
    press: "Export",
    afterwards: true,
    done: () => false,
  },
];

export const nextStep = (seen: Seen): Step => STEPS.find((step) => !step.done(seen))!;
