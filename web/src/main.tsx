import "uplot/dist/uPlot.min.css";
import "./styles/theme.css";
import "./styles/controls.css";
import "./styles/settings.css";
import "./styles/layout.css";
import "./styles/tables.css";
import "./styles/signals.css";
import "./styles/plots.css";
import "./styles/workspace.css";
import "./styles/implant.css";
import "./styles/pages.css";
import "./styles/review.css";
import "./styles/candidates.css";
import "./styles/protocols.css";
import "./styles/calendar.css";
import { render } from "preact";
import { App } from "./app";

render(<App />, document.getElementById("app")!);
