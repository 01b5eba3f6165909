import type { ComponentChildren } from "preact";
import { useEffect, useErrorBoundary } from "preact/hooks";
import { account, asProblem, online } from "./api/client";
import { watchLab } from "./api/lab";
import { route } from "./lib/router";
import { useStore } from "./lib/store";
import { AccountPage } from "./pages/account";
import { AdminPage } from "./pages/admin/page";
import { AlertsPage } from "./pages/alerts";
import { BookingsPage } from "./pages/bookings/page";
import { CharacterizationPage } from "./pages/characterization";
import { Enrol } from "./pages/courses/enrol";
import { ExercisePage } from "./pages/courses/exercise";
import { CoursesPage } from "./pages/courses/list";
import { CoursePage } from "./pages/courses/page";
import { WriteExercise } from "./pages/courses/write";
import { Entrance, LINKS } from "./pages/entrance";
import { LabPage } from "./pages/lab";
import { Launch } from "./pages/outside";
import { ProtocolsPage } from "./pages/protocols/page";
import { RunPage } from "./pages/protocols/run";
import { ReviewPage } from "./pages/review/page";
import { ReviewWorkspace } from "./pages/review/workspace";
import { RigLogPage } from "./pages/rig/log";
import { RigPage } from "./pages/rig/page";
import { SessionsPage } from "./pages/sessions/list";
import { SessionPage } from "./pages/sessions/page";
import { SpectraPage } from "./pages/sessions/spectra";
import { SubjectPage, SubjectsPage } from "./pages/subjects/page";
import { UploadsPage } from "./pages/uploads/list";
import { UploadPage } from "./pages/uploads/page";
import { Shell } from "./shell";
import { Button } from "./ui/button";
import { Notices } from "./ui/notices";
import { Empty, Loading, Page } from "./ui/parts";

function pageAt([place = "", id, part]: string[]): ComponentChildren {
  switch (place) {
    case "":
      return <LabPage />;
    case "rigs":
      return !id ? (
        <LabPage />
      ) : part === "characterization" ? (
        <CharacterizationPage id={id} />
      ) : part === "log" ? (
        <RigLogPage id={id} />
      ) : (
        <RigPage id={id} />
      );
    case "sessions":
      return id === "spectra" ? <SpectraPage /> : id ? <SessionPage id={id} /> : <SessionsPage />;
    case "subjects":
      return id ? <SubjectPage id={id} /> : <SubjectsPage />;
    case "review":
      return id ? <ReviewWorkspace ids={id} /> : <ReviewPage />;
    case "uploads":
      return id ? <UploadPage id={id} /> : <UploadsPage />;
    case "protocols":
      return <ProtocolsPage />;
    case "runs":
      return id ? <RunPage id={id} /> : <ProtocolsPage />;
    case "courses":
      return !id ? (
        <CoursesPage />
      ) : part === "write" ? (
        <WriteExercise course={id} />
      ) : (
        <CoursePage id={id} />
      );
    case "exercises":
      return id ? <ExercisePage id={id} /> : <CoursesPage />;
    case "bookings":
      return <BookingsPage />;
    case "alerts":
      return <AlertsPage />;
    case "account":
      return <AccountPage />;
    case "admin":
      return <AdminPage />;
  }
  return (
    <Page title="No such page">
      <Empty title="There is nothing at this address">
        <a href="#/">Go to the lab</a>
      </Empty>
    </Page>
  );
}

/** A fault in one page leaves the rest working, and the leases renewed. */
function Guarded({ children }: { children: ComponentChildren }) {
  const [error, retry] = useErrorBoundary((cause) => console.error(cause));
  if (!error) return children;
  return (
    <Page title="This page failed">
      <Empty title={asProblem(error).message}>
        <p>Rigs and recordings are not affected.</p>
        <Button onClick={retry}>Try again</Button>
      </Empty>
    </Page>
  );
}

function Content() {
  const [me, { path }, answers] = [useStore(account), useStore(route), useStore(online)];
  const [kind = "", code] = path;
  if (code && Object.hasOwn(LINKS, kind))
    return <Entrance key={code} kind={kind as keyof typeof LINKS} code={code} />;
  if (code && kind === "launch") return <Launch key={code} state={code} />;
  if (me === undefined)
    return <Loading>{answers ? "Loading…" : "The lab does not answer. Trying again…"}</Loading>;
  if (code && kind === "enrol") return <Enrol key={code} code={code} />;
  if (me === null) return <Entrance />;
  return (
    <Shell>
      <Guarded key={path.join("/")}>{pageAt(path)}</Guarded>
    </Shell>
  );
}

export function App() {
  useEffect(watchLab, []);
  return (
    <>
      <Content />
      <Notices />
    </>
  );
}
