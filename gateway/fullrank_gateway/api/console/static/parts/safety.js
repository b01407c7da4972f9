// Whether the data is safe: in a sentence, and file by file.

import { h } from "../lib/dom.js";
import { counted, number } from "../lib/format.js";
import { bar } from "./notices.js";

export const anyNodes = (count) => (count === 1 ? "any one node" : `any ${count} nodes`);
export const toneOf = (margin) => (margin < 0 ? "bad" : margin === 0 ? "warn" : "good");

// Returns a tone and the sentence.
export function safetyOf(status) {
  // `status.survives` leaves out empty files, and is null if there are no others.
  const margins = Object.keys(status.files_by_margin).map(Number);
  const survives = Math.min(status.survives ?? Infinity, ...margins);
  if (status.state === "unavailable") return ["bad", "The cluster cannot serve files right now."];
  if (status.unreadable_files) {
    return ["bad", `${counted(status.unreadable_files, "file")} may be unreadable right now.`];
  }
  if (!status.files) return [status.state === "ok" ? "plain" : "warn", "Nothing is stored yet."];
  if (survives === 0) {
    const exposed = status.files_by_margin[0];
    // With none, it is the parts of an unfinished upload that have no margin.
    const files = exposed ? counted(exposed, "file") : "an unfinished upload";
    return ["warn", `Every file can be read, but ${files} may not survive one more loss.`];
  }
  if (status.degraded_files) {
    return [
      "warn",
      `Some pieces are missing, but every file still survives the loss of ${anyNodes(survives)}.`,
    ];
  }
  if (status.survives_zone_loss === false && status.zones.length > 1) {
    return [
      "warn",
      `Every file survives the loss of ${anyNodes(survives)}, but not that of every zone.`,
    ];
  }
  return ["good", `Your data is safe: every file survives the loss of ${anyNodes(survives)}.`];
}

export function marginChart(byMargin) {
  const present = Object.keys(byMargin)
    .filter((key) => byMargin[key])
    .map(Number);
  // The rows that matter most are shown even when they are empty.
  const margins = [...new Set([...present, 1, 0, -1])].sort((a, b) => b - a);
  const most = Math.max(...Object.values(byMargin), 1);
  const label = (margin) =>
    margin < 0
      ? "Unreadable"
      : margin
        ? `${margin} more loss${margin > 1 ? "es" : ""}`
        : "No more loss";
  const row = (margin) => {
    const count = byMargin[margin] ?? 0;
    const cells = [
      h("span", label(margin)),
      bar(count / most, toneOf(margin)),
      h("b", number(count)),
    ];
    return h("li", { "data-key": margin, class: !count && "none" }, cells);
  };
  return h("ul.chart", margins.map(row));
}
