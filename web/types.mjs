// Writes the API's types from the server's OpenAPI document. `python` must have implantlab installed.
import { execFileSync } from "node:child_process";
import { writeFileSync } from "node:fs";
import generate, { astToString } from "openapi-typescript";

const script =
  "import json; from server.api.app import routed_app; print(json.dumps(routed_app().openapi()))";
const document = execFileSync("python", ["-c", script], { cwd: "..", maxBuffer: 1e8, encoding: "utf8" });
const types = await generate(JSON.parse(document), { defaultNonNullable: false });
writeFileSync(new URL("src/api/schema.d.ts", import.meta.url), astToString(types));
