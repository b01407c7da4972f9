// Choosing a code by what it costs. The form gets the fields `code` and `other`.

import { h } from "../lib/dom.js";
import { counted, size, times } from "../lib/format.js";
import { field } from "./dialog.js";
import { bar } from "./notices.js";

const MAIN_FAMILIES = ["mds", "lrc", "msr", "own"];

export const FAMILY_NAMES = new Map([
  ["mds", "Reed-Solomon"],
  ["lrc", "Locally repairable"],
  ["msr", "Regenerating (Clay)"],
  ["rep", "Copies"],
  ["glrc", "Gabidulin, local"],
  ["pm", "Product-matrix"],
  ["spread", "Binary regenerating"],
  ["array", "XOR array"],
  ["evenodd", "XOR array"],
  ["rdp", "XOR array"],
  ["own", "Your own"],
]);

export function chosenCode(values) {
  const code = values.other.trim() || values.code;
  if (!code) throw new Error("Choose a code.");
  return code;
}

// `bytes` is the size of what will be stored.
export function codePicker(codes, chosen, bytes) {
  const fitting = codes.filter((code) => code.fits);
  const isMain = (code) => MAIN_FAMILIES.includes(code.family) || code.name === chosen;
  const mostTraffic = Math.max(...fitting.map((code) => code.repair_traffic ?? 1));
  const mostStored = Math.max(...fitting.map((code) => code.overhead));
  const row = (code) =>
    h(
      "label.code",
      h("input", { type: "radio", name: "code", value: code.name, checked: code.name === chosen, onchange }),
      h("span", h("b.mono", code.name), h("small", FAMILY_NAMES.get(code.family), ` · ${counted(code.n, "node")}`)),
      h("span", times(code.overhead), h("small.wide", ` ${size(Math.round(bytes * code.overhead))}`), bar(code.overhead / mostStored, "muted")),
      h("span", code.survives ? `${code.survives} lost` : "no loss"),
      h("span", code.repair_traffic ? [times(code.repair_traffic), bar(code.repair_traffic / mostTraffic)] : "–"),
    );
  const isListed = fitting.some((code) => code.name === chosen);
  const other = h("input.mono", { name: "other", value: isListed ? "" : chosen, placeholder: "mds-5-3" });
  // A name that is typed and one that is ticked must not both look chosen.
  other.oninput = () => other.form.querySelectorAll("[name=code]").forEach((x) => (x.checked = false));
  function onchange() {
    other.value = "";
  }
  const heads = ["", "Code", "Stores", "Survives", "Repair moves"];
  return h(
    "fieldset.codes",
    h("legend.hidden", "Code"),
    h("div.code.heads", heads.map((name) => h("span", name))),
    fitting.filter(isMain).map(row),
    h(
      "details",
      { open: !isListed },
      h("summary", "More codes"),
      fitting.filter((code) => !isMain(code)).map(row),
      field("Another size, by its name", other),
    ),
    h("p.hint", "Space is for each byte of data, and repair traffic for each byte lost. A lost piece is rebuilt only if a node with no piece of the file is left."),
  );
}
