// The pages' scripts are not modules: they share their top-level names, which are collected here.
import { readdirSync, readFileSync } from "node:fs";

const FOLDER = "services/lpvstream_services/dashboard/static";
const BROWSER = `AbortSignal Blob Option Plotly URL URLSearchParams addEventListener clearTimeout document fetch
  getComputedStyle history location matchMedia setTimeout`.split(/\s+/);
const FAULTS = `array-callback-return no-const-assign no-constant-binary-expression no-constant-condition
  no-dupe-class-members no-dupe-else-if no-dupe-keys no-eval no-fallthrough no-global-assign no-implied-eval
  no-new-func no-self-assign no-self-compare no-undef no-unreachable no-unsafe-negation
  no-unsafe-optional-chaining no-unused-private-class-members no-var prefer-const use-isnan
  valid-typeof`.split(/\s+/);

const folder = new URL(`${FOLDER}/`, import.meta.url);
const sources = readdirSync(folder)
  .filter((name) => name.endsWith(".js"))
  .map((name) => readFileSync(new URL(name, folder), "utf8"))
  .join("\n");
const shared = sources.match(/(?<=^(?:const|class|(?:async )?function) )\w+/gm);
const globals = Object.fromEntries([...BROWSER, ...shared].map((name) => [name, "readonly"]));

export default [
  {
    files: [`${FOLDER}/*.js`],
    languageOptions: { sourceType: "script", globals },
    rules: {
      ...Object.fromEntries(FAULTS.map((name) => [name, "error"])),
      eqeqeq: ["error", "always", { null: "ignore" }],
      "no-unused-vars": ["error", { vars: "local" }],
      // Users' names must stay text.
      "no-restricted-properties": [
        "error",
        ...["innerHTML", "outerHTML", "insertAdjacentHTML"].map((property) => ({ property })),
      ],
    },
  },
];
