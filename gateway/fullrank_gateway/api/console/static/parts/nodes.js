// The nodes by zone, with their health and fill.

import { h } from "../lib/dom.js";
import { capital, counted, short, size } from "../lib/format.js";
import { bar } from "./notices.js";

// From here on a disk's bar takes the colour of a warning.
const NEARLY_FULL = 0.9;

export function nodesByZone(nodes, zones) {
  const groups = Map.groupBy(nodes, (node) => node.zone);
  return [...groups].map(([name, members]) =>
    h(
      "div.zone",
      { "data-key": name },
      (name || groups.size > 1) &&
        heading(
          name,
          zones.find((zone) => zone.name === name),
        ),
      h("ul.nodes", members.map(tile)),
    ),
  );
}

function heading(name, zone) {
  const [tone, words] = zone?.loss_survived
    ? ["good", "Files survive its loss"]
    : ["warn", "Some files need it"];
  return h("header", h("h3", name || "No zone"), zone && h("span.tag", { class: tone }, words));
}

function healthOf(node) {
  if (node.state === "down")
    return ["bad", node.maintenance_until ? "Down, in maintenance" : "Down"];
  if (node.state !== "up") return ["plain", capital(node.state)];
  if (node.problem) return ["bad", "Failing"];
  return node.maintenance_until ? ["warn", "Maintenance"] : ["good", "Up"];
}

function tile(node) {
  const [tone, word] = healthOf(node);
  const fill = node.total_bytes ? 1 - node.free_bytes / node.total_bytes : null;
  const address = node.url.replace(/^\w+:\/\//, "");
  const disk = fill === null ? "Disk not known" : `Disk: ${size(node.free_bytes)} free`;
  return h(
    "li",
    { "data-key": node.id, class: tone, title: node.problem },
    h(
      "div.spread",
      h("span.name", h("b.mono", { title: node.id }, short(node.id)), h("small", address)),
      h("span.health", word),
    ),
    bar(fill ?? 0, fill >= NEARLY_FULL ? "warn" : "muted"),
    h(
      "div.spread",
      h("small", `${counted(node.pieces, "piece")}, ${size(node.bytes)}`),
      h("small", disk),
    ),
  );
}
