// Checks answers against the schemas in an OpenAPI description, and prints what does not fit.

const fs = require("node:fs");
const Ajv = require("ajv/dist/2020");

const { components, cases } = JSON.parse(fs.readFileSync(process.argv[2], "utf8"));
const ajv = new Ajv({ strict: false, validateFormats: false });
for (const { name, schema, value } of cases) {
  if (!ajv.validate({ ...schema, components }, value)) console.log(name, ajv.errorsText());
}
console.log(`checked ${cases.length}`);
