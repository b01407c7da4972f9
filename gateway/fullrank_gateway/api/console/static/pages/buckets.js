import { call, get } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { moment, number, size } from "../lib/format.js";
import { live } from "../lib/live.js";
import { go, href } from "../lib/routes.js";
import { mayWrite, session } from "../lib/session.js";
import { ask, field } from "../parts/dialog.js";
import { empty, table } from "../parts/notices.js";

const HEADS = [
  ["Name", "grow"],
  ["Files", "number"],
  ["Size", "number"],
  ["Stored", "number wide"],
  ["Code of new files", "wide"],
  ["Made", "wide"],
  ["Actions", "unseen"],
];

// Unless `all` are asked for, a sole bucket is opened at once.
export function bucketsPage(root, { all }, signal) {
  async function load() {
    const { buckets } = await get("buckets");
    if (!all && buckets.length === 1 && !signal.aborted) {
      location.replace(href("files", { bucket: buckets[0].name }));
    }
    return buckets;
  }
  const row = ({ name, code, created, files, bytes, stored_bytes }) => ({
    key: name,
    cells: [
      h("a.name.folder", { href: href("files", { bucket: name }) }, name),
      number(files),
      size(bytes),
      size(stored_bytes),
      code ? h("span.mono", code) : "The cluster's",
      moment(created),
      mayWrite() &&
        h(
          "div.actions",
          h(
            "button.quiet",
            { "aria-label": `Delete ${name}`, onclick: () => remove(name, view) },
            "Delete",
          ),
        ),
    ],
  });
  const limit =
    session.caller.buckets.length > 0 &&
    `This key opens only ${session.caller.buckets.join(", ")}.`;
  const view = live(root, signal, {
    what: "the buckets",
    load,
    pause: () => null,
    draw: (buckets) => [
      h(
        "div.hero",
        h("h1", "Buckets"),
        mayWrite() && h("button.primary", { onclick: make }, "New bucket"),
      ),
      h(
        "div.card",
        buckets.length
          ? table(HEADS, buckets.map(row))
          : empty(
              "There is no bucket.",
              limit,
              mayWrite() ? "Make one to store files in." : "Ask the operator to make one.",
            ),
      ),
    ],
  });
}

function make() {
  // The gateway judges the name, but one with a slash or of dots alone would not get there.
  const pattern = "(?!\\.*$)[^\\/]*";
  const input = h("input", { name: "name", required: true, autocapitalize: "none", pattern });
  ask({
    title: "New bucket",
    verb: "Make",
    content: field("Name", input, "Lower-case letters and digits, with . - or _ between them"),
    async act({ name }) {
      await call("PUT", `buckets/${encodeURIComponent(name.trim())}`);
      go("files", { bucket: name.trim() });
    },
  });
}

function remove(name, view) {
  ask({
    title: `Delete the bucket ${name}?`,
    verb: "Delete",
    isDangerous: true,
    content: h("p", "Only an empty bucket can be deleted."),
    act: () => call("DELETE", `buckets/${name}`).then(view.refresh),
  });
}
