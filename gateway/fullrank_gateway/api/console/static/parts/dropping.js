// Files and folders that are dragged onto the page.

// `take` gets a promise of [{path, file}].
export function acceptDrops(signal, take) {
  const hasFiles = (event) => event.dataTransfer.types.includes("Files");
  const highlight = (isOn) => document.body.classList.toggle("dropping", isOn);
  addEventListener("dragover", (event) => highlight(hasFiles(event)), { signal });
  addEventListener("dragleave", (event) => event.relatedTarget || highlight(false), { signal });
  signal.addEventListener("abort", () => highlight(false));

  function ondrop(event) {
    highlight(false);
    if (!hasFiles(event) || document.querySelector("dialog")) return;
    // The items can be read only during the event.
    const items = [...event.dataTransfer.items].filter((item) => item.kind === "file");
    const found = items.map((item) => {
      const [entry, file] = [item.webkitGetAsEntry(), item.getAsFile()];
      return entry?.isDirectory ? filesUnder(entry) : { path: file.name, file };
    });
    take(Promise.all(found).then((lists) => lists.flat()));
  }
  addEventListener("drop", ondrop, { signal });
}

async function filesUnder(entry) {
  if (entry.isFile) {
    const file = await new Promise((resolve, reject) => entry.file(resolve, reject));
    return [{ path: entry.fullPath.slice(1), file }];
  }
  const reader = entry.createReader();
  const lists = [];
  // A folder comes a batch at a time, and an empty batch is its end.
  for (;;) {
    const batch = await new Promise((resolve, reject) => reader.readEntries(resolve, reject));
    if (!batch.length) return lists.flat();
    lists.push(...(await Promise.all(batch.map(filesUnder))));
  }
}
