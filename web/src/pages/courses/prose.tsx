// An exercise's text. Its few marks become elements, and nothing in it is ever taken for HTML.
import type { ComponentChildren } from "preact";

const ITEM = /^(\d+\.|-) +/;

const inline = (text: string): ComponentChildren =>
  text
    .split(/(\*\*[^*]+\*\*|`[^`]+`)/)
    .map((part, at) =>
      at % 2 === 0 ? (
        part
      ) : part.startsWith("`") ? (
        <code key={at}>{part.slice(1, -1)}</code>
      ) : (
        <strong key={at}>{part.slice(2, -2)}</strong>
      ),
    );

function Block({ text }: { text: string }) {
  if (!ITEM.test(text)) return <p>{inline(text)}</p>;
  const items = text
    .split(/\n(?=(?:\d+\.|-) )/)
    .map((item) => <li key={item}>{inline(item.replace(ITEM, ""))}</li>);
  return text.startsWith("-") ? <ul>{items}</ul> : <ol start={Number.parseInt(text, 10)}>{items}</ol>;
}

export function Prose({ text }: { text: string }) {
  const blocks = text.trim().split(/\n\s*\n/);
  return (
    <div class="prose">
      {blocks.map((block, at) => (
        <Block key={at} text={block} />
      ))}
    </div>
  );
}
