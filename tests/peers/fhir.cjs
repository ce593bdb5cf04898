// Checks the FHIR resources on standard input with two validators, and prints how many there were.
const { indexStructureDefinitionBundle, validateResource } = require("@medplum/core");
const { readJson } = require("@medplum/definitions");
const { Fhir } = require("fhir");

for (const kind of ["types", "resources"]) indexStructureDefinitionBundle(readJson(`fhir/r4/profiles-${kind}.json`));
const fhir = new Fhir();
const lines = require("node:fs").readFileSync(0, "utf8").split("\n").filter(Boolean);
for (const line of lines) {
  const errors = fhir.validate(JSON.parse(line), { errorOnUnexpected: true }).messages;
  const problems = errors
    .filter(({ severity }) => severity === "error")
    .map(({ location, message }) => `fhir: ${location}: ${message}`);
  try {
    validateResource(JSON.parse(line));
  } catch (error) {
    problems.push(`medplum: ${error.message}`);
  }
  if (problems.length > 0) {
    console.error(`${problems.join("\n")}\n${line.slice(0, 500)}`);
    process.exitCode = 1;
  }
}
console.log(lines.length);
