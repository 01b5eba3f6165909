import { link, replace, route, setQuery } from "../../lib/router";
import { useStore } from "../../lib/store";
import { plural } from "../../lib/units";
import { Card, Empty, Loaded, Page, Pager, Tabs } from "../../ui/parts";
import { DetectionTable, useDetections } from "./list";
import { Results } from "./results";

function Detections() {
  const offset = Number(useStore(route).query.get("offset")) || 0;
  const query = useDetections({ offset, limit: 100 });
  const items = query.data?.items ?? [];
  // One queue holds one kind, and one detection of each session: the newest. Blind and open ones do not mix.
  const newest = new Map(items.toReversed().map((each) => [`${each.kind}/${each.session ?? each.id}`, each]));
  const waiting = items.filter(
    (each) => [...newest.values()].includes(each) && each.may_review && each.counts.unreviewed,
  );
  const queues = [...new Set(waiting.map(({ kind, blind }) => `${kind}${blind ? ", blind" : ""}`))].map(
    (name) => {
      const own = waiting.filter(({ kind, blind }) => `${kind}${blind ? ", blind" : ""}` === name);
      const count = own.reduce((sum, each) => sum + each.counts.unreviewed, 0);
      return (
        <a key={name} class="button primary" href={link(["review", own.map(({ id }) => id).join()])}>
          Review {plural(count, "candidate")}: {name}
        </a>
      );
    },
  );
  return (
    <Card flush>
      {queues.length > 0 && <div class="toolbar">{queues}</div>}
      <Loaded query={query}>
        {(page) =>
          page.total ? (
            <>
              <DetectionTable items={page.items} reload={query.reload} />
              <Pager page={page} onChange={(offset) => setQuery({ offset })} />
            </>
          ) : (
            <Empty title="No detections yet">
              Start one under Detections in a <a href="#/sessions">session</a>, or in all the sessions of a{" "}
              <a href="#/subjects">subject</a>.
            </Empty>
          )
        }
      </Loaded>
    </Card>
  );
}

export function ReviewPage() {
  const tab = useStore(route).query.get("tab") === "Results" ? "Results" : "Detections";
  return (
    <Page title="Review" lead="Judge what the detectors found, and count it by subject and group.">
      <Tabs
        label="Review"
        names={["Detections", "Results"]}
        chosen={tab}
        onChange={(tab) => replace(["review"], { tab })}
      >
        {tab === "Results" ? <Results /> : <Detections />}
      </Tabs>
    </Page>
  );
}
