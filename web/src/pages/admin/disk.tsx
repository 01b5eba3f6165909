import { useState } from "preact/hooks";
import { api } from "../../api/client";
import { useQuery } from "../../api/query";
import { duration } from "../../lib/time";
import { bytes } from "../../lib/units";
import { Card, Facts, Loaded, Meter, Pager, Table } from "../../ui/parts";

const LIMITS: [key: string, name: string, show: (value: number) => string][] = [
  ["reserve_mb", "Disk kept free", (value) => bytes(1e6 * value)],
  ["max_upload_mb", "Largest upload", (value) => bytes(1e6 * value)],
  ["max_body_kb", "Largest request", (value) => bytes(1e3 * value)],
  ["requests_per_s", "Requests a second", String],
  ["sockets_per_user", "Streams for each account", String],
  ["private_rigs", "Private rigs for each account", String],
  ["bookings", "Bookings for each account", String],
  ["booked_hours", "Booked hours for each account", String],
  ["booking_days_ahead", "Days ahead that can be booked", String],
  ["lease_s", "A lease lasts", duration],
  ["idle_stop_s", "An unused rig stops after", duration],
];

export function Disk() {
  const [offset, setOffset] = useState(0);
  const query = useQuery(
    () => Promise.all([api("get", "/lab"), api("get", "/usage", { offset })]),
    [offset],
    15_000,
  );
  return (
    <Loaded query={query}>
      {([
        { disk_free_bytes: free, disk_total_bytes: total, disk_reserved_bytes: reserved, limits },
        usage,
      ]) => (
        <div class="columns">
          <Card title="Disk" flush>
            <div class="card-body">
              <p>
                <strong>{bytes(free)} free</strong> of {bytes(total)}. Sessions, uploads and exports take{" "}
                {bytes(usage.used_bytes)}.
                {reserved > 0 && ` Accepted sessions and runs have reserved another ${bytes(reserved)}.`}
              </p>
              <Meter label="Share of the disk used" share={1 - free / total} warn={free < total / 10} />
            </div>
            <Table label="Disk by account" head={["Account", "#Used", "#Quota", "Share of quota"]}>
              {usage.items.map(({ name, used_bytes, quota_bytes }) => (
                <tr key={name}>
                  <td>{name}</td>
                  <td class="number">{bytes(used_bytes)}</td>
                  <td class="number">{bytes(quota_bytes)}</td>
                  <td>
                    <Meter
                      label={`Share of ${name}'s quota used`}
                      share={used_bytes / quota_bytes}
                      warn={used_bytes > 0.9 * quota_bytes}
                    />
                  </td>
                </tr>
              ))}
            </Table>
            <Pager page={usage} onChange={setOffset} />
          </Card>
          <Card title="Limits in force">
            <Facts
              facts={Object.fromEntries(
                LIMITS.map(([key, name, show]) => [name, key in limits && show(limits[key]!)]),
              )}
            />
            <p class="help">IMPLANTLAB_* variables set them when the lab starts.</p>
          </Card>
        </div>
      )}
    </Loaded>
  );
}
