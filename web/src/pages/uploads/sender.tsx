// Sends a file or a set of files, and asks for what they do not say.
import { useEffect, useRef, useState } from "preact/hooks";
import { asProblem, type Problem, upload } from "../../api/client";
import { labStatus } from "../../api/lab";
import { go } from "../../lib/router";
import { bytes } from "../../lib/units";
import { Button } from "../../ui/button";
import { closeDialog } from "../../ui/dialog";
import { Complaint, Field, Form, type Options } from "../../ui/form";
import { Meter } from "../../ui/parts";
import { CHOICE_NAMES } from "./corrections";
import { MOST_FILES, type Picked } from "./picking";

const ASKED: Record<string, { label: string; help: string; type?: "number"; options?: Options }> = {
  rate_hz: { label: "Sample rate (Hz)", help: "Samples a second, in each channel.", type: "number" },
  unit: { label: "Unit", help: "Of the numbers in the file: uV, mV, V, pA, nA and the like." },
  layout: {
    label: "Layout",
    help: "How the numbers are arranged.",
    options: Object.entries(CHOICE_NAMES.layout!),
  },
  decimal: {
    label: "Decimal mark",
    help: "As the numbers have it.",
    options: Object.entries(CHOICE_NAMES.decimal!),
  },
  last_line: { label: "Last line", help: "The lines after this one are left out.", type: "number" },
};

export function Sender({ files }: { files: Picked[] }) {
  const size = files.reduce((sum, { file }) => sum + file.size, 0);
  const [state, setState] = useState<number | Problem>(0);
  const given = useRef<Record<string, string>>({}).current;
  const stop = useRef(new AbortController()).current;
  const send = async () => {
    setState(0);
    try {
      const most = 1e6 * (labStatus.value?.limits.max_upload_mb ?? Infinity);
      if (size > most)
        throw new Error(
          `The file has ${bytes(size)}, and the lab takes ${bytes(most)}. Upload a part of it.`,
        );
      if (files.length > MOST_FILES)
        throw new Error(
          `These are over ${MOST_FILES} files. Upload them as one zip, or choose a folder within.`,
        );
      const form = new FormData();
      const { rate_hz = "", unit = "", ...corrections } = given;
      form.set("rate_hz", rate_hz);
      form.set("unit", unit);
      form.set("corrections", JSON.stringify(corrections));
      for (const { file, path } of files) form.append("file", file, path);
      go(["uploads", (await upload(form, setState, stop.signal)).id]);
    } catch (error) {
      setState(asProblem(error));
    }
  };
  useEffect(() => {
    send();
    return () => stop.abort();
  }, []);

  if (typeof state === "number") {
    return (
      <div class="stack tight">
        <p role="status">
          {state < 1 ? `Sending ${bytes(size)}: ${Math.floor(100 * state)}%` : "Reading the file…"}
        </p>
        <Meter label="Upload progress" share={state} />
      </div>
    );
  }
  const names = Object.keys(ASKED).filter((name) => name in given || state.extra.missing?.includes(name));
  const again = (text: (name: string) => string) => {
    for (const name of names) given[name] = text(name);
    send();
  };
  return (
    <Form
      submit={names.length ? "Upload" : "Try again"}
      onSubmit={({ text }) => again(text)}
      extra={<Button onClick={closeDialog}>Cancel</Button>}
    >
      {state.extra.missing?.length ? (
        <p role="status">{state.message}</p>
      ) : (
        <Complaint>{state.message}</Complaint>
      )}
      {names.map((name) => (
        <Field key={name} name={name} {...ASKED[name]!} initial={given[name]} required />
      ))}
    </Form>
  );
}
