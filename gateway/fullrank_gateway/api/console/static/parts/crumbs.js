// The way from the list of buckets to a folder.

import { h } from "../lib/dom.js";
import { visible } from "../lib/format.js";
import { href } from "../lib/routes.js";

export function crumbs(bucket, folder) {
  const names = folder.split("/").slice(0, -1);
  const link = (name, query) => h("li", h("a", { href: href("files", query) }, name));
  const step = (name, index) =>
    link(visible(name) || "(no name)", {
      bucket,
      prefix: `${names.slice(0, index + 1).join("/")}/`,
    });
  return h(
    "nav.crumbs",
    { "aria-label": "Folders" },
    h("ol", link("Buckets", { all: "1" }), link(visible(bucket), { bucket }), names.map(step)),
  );
}
