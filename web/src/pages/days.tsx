// A summary of each day, for a rig or a session.
import type { Query } from "../api/query";
import type { Schemas } from "../api/types";
import { duration } from "../lib/time";
import { plural, quantity } from "../lib/units";
import { Empty, Loaded, Table } from "../ui/parts";

type Day = Schemas["Day"];

function Pairs({ pairs }: { pairs: (readonly [name: string, value: string])[] }) {
  if (!pairs.length) return <span class="muted">None</span>;
  return (
    <ul class="pairs">
      {pairs.map(([name, value]) => (
        <li key={name}>
          <span class="muted">{name}</span> {value}
        </li>
      ))}
    </ul>
  );
}

export function Days({ query }: { query: Query<Day[]> }) {
  return (
    <Loaded query={query}>
      {(days) =>
        !days.length ? (
          <Empty title="Nothing recorded">None of your sessions falls on these days.</Empty>
        ) : (
          <Table list label="Days" head={["Day", "Recorded", "Lost", "Noise, RMS", "Detections"]}>
            {[...days].reverse().map(({ date, recorded_s, lost_s, noise, detections, unreadable }) => (
              <tr key={date}>
                <td class="strong">{date}</td>
                <td>
                  {duration(recorded_s)}{" "}
                  {unreadable > 0 && (
                    <span class="flag warn">{plural(unreadable, "session")} unreadable</span>
                  )}
                </td>
                <td class="wraps">
                  <Pairs pairs={Object.entries(lost_s).map(([cause, s]) => [cause, duration(s)])} />
                </td>
                <td class="wraps">
                  <Pairs pairs={noise.map(({ channel, rms, unit }) => [channel, quantity(rms, unit)])} />
                </td>
                <td class="wraps">
                  <Pairs pairs={Object.entries(detections).map(([name, count]) => [name, String(count)])} />
                </td>
              </tr>
            ))}
          </Table>
        )
      }
    </Loaded>
  );
}
