// Files of random bytes under each family of codes, for a drill to compare.

import { h } from "../lib/dom.js";
import { size } from "../lib/format.js";
import { get } from "../lib/api.js";
import { ask, field } from "./dialog.js";
import { enqueue } from "./uploads.js";

const FOLDER = "drill-samples/";
// With the same four data pieces, so that only the family differs.
const CODES = ["mds-4-2", "lrc-4-2-2", "msr-4-2"];
const FOR_FEW_NODES = ["mds-2-2", "msr-2-2"];
// Several of each, so that any node is likely to hold a piece of every family.
const FILES_PER_CODE = 4;
const FILE_BYTES = 4 << 20;
// What one call for random bytes may ask for.
const RANDOM_BYTES = 1 << 16;

export async function storeSamples(nodesUp) {
  const { buckets } = await get("buckets");
  const width = (name) =>
    name
      .split("-")
      .slice(1)
      .reduce((sum, part) => sum + Number(part), 0);
  const codes = [CODES, FOR_FEW_NODES]
    .map((names) => names.filter((name) => width(name) <= nodesUp))
    .find((names) => names.length);
  if (!codes) throw new Error("The families differ only from four nodes on. Add nodes first.");
  if (!buckets.length) throw new Error("There is no bucket. Make one under Files first.");
  const total = size(codes.length * FILES_PER_CODE * FILE_BYTES);
  const option = ({ name }) => h("option", { selected: name === "default" }, name);
  ask({
    title: "Store sample files",
    verb: "Store",
    content: [
      h(
        "p",
        `This stores ${total} of random bytes under ${codes.join(", ")}, in the folder ${FOLDER}. Delete them whenever you like.`,
      ),
      field("Bucket", h("select", { name: "bucket" }, buckets.map(option))),
    ],
    act({ bucket }) {
      const body = noise();
      const order = (code, index) => ({ bucket, key: `${FOLDER}${code}/${index + 1}`, body, code });
      enqueue(
        codes.flatMap((code) => Array.from({ length: FILES_PER_CODE }, (_, n) => order(code, n))),
      );
    },
  });
}

function noise() {
  const part = () => crypto.getRandomValues(new Uint8Array(RANDOM_BYTES));
  return new Blob(Array.from({ length: FILE_BYTES / RANDOM_BYTES }, part));
}
