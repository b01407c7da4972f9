// One page of one folder. Nothing here depends on how many keys the bucket has.

import { get } from "../lib/api.js";
import { h, render } from "../lib/dom.js";
import { moment, size, visible } from "../lib/format.js";
import { live } from "../lib/live.js";
import { folderOf, href, note } from "../lib/routes.js";
import { mayWrite } from "../lib/session.js";
import { crumbs } from "../parts/crumbs.js";
import { attempt } from "../parts/dialog.js";
import { acceptDrops } from "../parts/dropping.js";
import { fileButtons, upload } from "../parts/file-actions.js";
import { empty, table } from "../parts/notices.js";
import { uploads } from "../parts/uploads.js";
import { bucketsPage } from "./buckets.js";

const PAGE_ENTRIES = 100;
const SETTLE_MILLISECONDS = 150;
const HEADS = [
  ["Name", "grow"],
  ["Size", "number"],
  ["Code"],
  ["Modified", "wide"],
  ["Actions", "unseen wide"],
];

export function filesPage(root, query, signal) {
  const { bucket } = query;
  if (!bucket) return bucketsPage(root, query, signal);
  const folder = folderOf(query.prefix ?? "");
  let { prefix = "", after = "" } = query;
  // The listing runs only forwards, so the way back is remembered.
  let earlier = history.state?.earlier ?? [];
  let timer;

  function turnTo(start, trail) {
    [after, earlier] = [start, trail];
    history.replaceState({ earlier }, "");
    note("files", { bucket, prefix, after });
    return view.refresh();
  }

  function oninput({ target }) {
    clearTimeout(timer);
    timer = setTimeout(() => {
      if (signal.aborted) return;
      prefix = folder + target.value;
      turnTo("", []);
    }, SETTLE_MILLISECONDS);
  }

  const fileRow = (file) => ({
    key: `file ${file.key}`,
    cells: [
      h(
        "a.name",
        { href: href("file", { bucket, key: file.key }) },
        visible(file.key.slice(folder.length)) || "(no name)",
      ),
      size(file.size),
      h("span.mono", file.code),
      moment(file.modified),
      fileButtons(file, () => view.refresh(), "quiet"),
    ],
  });
  const folderRow = (name) => ({
    key: `folder ${name}`,
    cells: [
      h(
        "a.name.folder",
        { href: href("files", { bucket, prefix: name }) },
        visible(name.slice(folder.length)),
      ),
      "",
      "",
      "",
      "",
    ],
  });

  function pager(next) {
    const button = (label, isOn, start, trail) => {
      const onclick = () => turnTo(start, trail).then(() => scrollTo(0, 0));
      return h("button", { disabled: !isOn, onclick }, label);
    };
    return h(
      "footer",
      button(
        earlier.length || !after ? "Previous" : "First page",
        after,
        earlier.at(-1) ?? "",
        earlier.slice(0, -1),
      ),
      button("Next", next !== null, next, [...earlier, after]),
    );
  }

  function nothing() {
    if (after) return empty("There is nothing more.");
    if (prefix !== folder)
      return empty("No name starts like that.", "Capitals count. Clear the search to see all.");
    return empty(
      "No files here yet.",
      mayWrite()
        ? "Drop files or folders on this page, or press Upload."
        : "This key can only read.",
    );
  }

  const list = h("div.card.listing");
  const search = h("input", {
    type: "search",
    placeholder: "Name starts with…",
    "aria-label": "Name starts with",
    value: prefix.slice(folder.length),
    oninput,
  });
  render(
    root,
    h(
      "div.hero",
      crumbs(bucket, folder),
      h("div.actions", search, mayWrite() && uploader(bucket, folder, signal)),
    ),
    list,
  );
  const view = live(list, signal, {
    what: "the files",
    load: () =>
      get(`files/${encodeURIComponent(bucket)}`, {
        prefix,
        after,
        delimiter: "/",
        limit: PAGE_ENTRIES,
      }),
    pause: () => null,
    instead: h("a", { href: href("files", { all: "1" }) }, "See the buckets"),
    draw({ files, prefixes, next }) {
      const rows = [...prefixes.map(folderRow), ...files.map(fileRow)];
      return [
        rows.length ? table(HEADS, rows) : nothing(),
        (after || next !== null) && pager(next),
      ];
    },
  });
  let isRefreshDue = false;
  function refreshSoon() {
    if (isRefreshDue) return;
    isRefreshDue = true;
    setTimeout(() => {
      isRefreshDue = false;
      view.refresh();
    }, 3 * SETTLE_MILLISECONDS);
  }
  uploads.addEventListener("stored", refreshSoon, { signal });
}

function uploader(bucket, folder, signal) {
  const begin = (picked) =>
    attempt("Upload failed", async () => upload(bucket, folder, await picked))();
  acceptDrops(signal, begin);
  function onchange() {
    begin([...chooser.files].map((file) => ({ path: file.name, file })));
    chooser.value = "";
  }
  const chooser = h("input", { type: "file", multiple: true, hidden: true, onchange });
  return [chooser, h("button.primary", { onclick: () => chooser.click() }, "Upload")];
}
