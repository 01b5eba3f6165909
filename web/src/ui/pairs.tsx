import { pairOf } from "../lib/names";

/** Values by their dotted paths, in words. The name that a script uses shows on pointing at one. */
export function Pairs({ pairs }: { pairs: [string, unknown][] }) {
  return (
    <ul class="pairs">
      {pairs.map(([path, value]) => {
        const [name, text] = pairOf(path, value);
        return (
          <li key={path} title={path}>
            <span class="muted">{name}</span> {text}
          </li>
        );
      })}
    </ul>
  );
}
