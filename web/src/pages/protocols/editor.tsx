import { useLayoutEffect, useRef } from "preact/hooks";

interface Props {
  label?: string;
  text: string;
  /** A line to point at: a fault, or the step under way. */
  line?: number | null;
  fault?: string;
  onChange?(text: string): void;
}

/** Keeps a new line's indentation, which in YAML is the structure. */
function indent(event: KeyboardEvent): void {
  if (event.key !== "Enter" || event.isComposing || event.ctrlKey || event.metaKey) return;
  const { value, selectionStart, readOnly } = event.currentTarget as HTMLTextAreaElement;
  const line = value.slice(0, selectionStart).split("\n").at(-1)!;
  const [lead = "", spaces = ""] = /^( *)(?:- )?/.exec(line) ?? [];
  const depth = line.trimEnd().endsWith(":") ? lead.length + 2 : spaces.length;
  // Unlike setting the value, this keeps the browser's undo history.
  if (!readOnly && document.execCommand("insertText", false, `\n${" ".repeat(depth)}`))
    event.preventDefault();
}

/** Plain text with line numbers. */
export function Editor({ label = "Protocol", text, line, fault, onChange }: Props) {
  const [area, lines] = [useRef<HTMLTextAreaElement>(null), useRef<HTMLDivElement>(null)];
  const follow = () => {
    lines.current!.style.translate = `0 ${-area.current!.scrollTop}px`;
  };
  useLayoutEffect(follow);
  const all = text.split("\n");
  const goToLine = () => {
    const start = all.slice(0, line! - 1).join("\n").length + Number(line! > 1);
    area.current!.focus();
    area.current!.setSelectionRange(start, start + (all[line! - 1]?.length ?? 0));
    area.current!.scrollTop = (lines.current!.querySelector<HTMLElement>(".pointed")?.offsetTop ?? 0) - 60;
  };
  return (
    <div class={`editor ${fault ? "faulty" : ""}`}>
      <div class="editor-text">
        <div class="editor-lines" ref={lines} aria-hidden="true">
          {all.map((_, at) => (
            <div key={at} class={at + 1 === line ? "pointed" : ""} data-line={at + 1} />
          ))}
        </div>
        <textarea
          ref={area}
          aria-label={label}
          aria-invalid={!!fault}
          aria-describedby={fault && "protocol-fault"}
          wrap="off"
          spellcheck={false}
          autocapitalize="off"
          readOnly={!onChange}
          value={text}
          onInput={(event) => onChange?.(event.currentTarget.value)}
          onKeyDown={indent}
          onScroll={follow}
        />
      </div>
      {fault && (
        <p class="complaint" role="alert" id="protocol-fault">
          {fault}{" "}
          {line && (
            <button type="button" class="text-button" onClick={goToLine}>
              Go to line {line}
            </button>
          )}
        </p>
      )}
    </div>
  );
}
