// Starting a drill, and those that have run.

import { call, get } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { short, size } from "../lib/format.js";
import { live } from "../lib/live.js";
import { go } from "../lib/routes.js";
import { mayOperate } from "../lib/session.js";
import { attempt, field } from "../parts/dialog.js";
import { jobList } from "../parts/jobs.js";
import { card, empty, notice, prose } from "../parts/notices.js";
import { storeSamples } from "../parts/samples.js";

const KINDS = [
  [
    "node-loss",
    "Lose a node",
    "Rebuild all its pieces from the other nodes, and check each against its digest.",
  ],
  [
    "corrupt-relay",
    "Corrupt a relay",
    "One helper garbles packets as it passes them on. The link code corrects them.",
  ],
  [
    "lossy-link",
    "Drop packets",
    "One helper loses packets. The link code makes up for them, with no second try.",
  ],
];
const WATCHED_SECONDS = 12;
// About what a drill moves for each byte on the node, with the reads that it makes.
const TRAFFIC_PER_BYTE = 6;
const LEAST_BANDWIDTH = 100_000;
const MOST_BANDWIDTH = 1e12;
const DRILLS_SHOWN = 10;

export function drillsPage(root, _, signal) {
  let kind = KINDS[0][0];
  let problem = null;
  let isStarting = false;

  async function start(event, holders) {
    event.preventDefault();
    if (isStarting) return;
    isStarting = true;
    const { node, pace } = Object.fromEntries(new FormData(event.target));
    const bandwidth = pace === "watch" ? watchablePace(kind, holders, node) : null;
    try {
      go("job", { id: (await call("POST", "drills", { kind, node, bandwidth })).id });
    } catch (error) {
      [problem, isStarting] = [error.message, false];
      view.redraw();
    }
  }

  function choice([value, title, meaning]) {
    function onchange() {
      [kind, problem] = [value, null];
      view.redraw();
    }
    const input = h("input", {
      type: "radio",
      name: "kind",
      value,
      checked: value === kind,
      onchange,
    });
    return h("label.choice", input, h("span", h("b", title), h("small", meaning)));
  }

  function form(nodes) {
    const up = nodes.filter((node) => node.state === "up");
    const holders = up.filter((node) => node.pieces);
    const samples = h(
      "button",
      {
        type: "button",
        onclick: attempt("The samples were not stored", () => storeSamples(up.length)),
      },
      "Store sample files",
    );
    if (!holders.length)
      return empty(
        "There is nothing to drill yet.",
        "Upload files of your own, or begin with a few under each family of codes.",
        samples,
      );
    const option = ({ id, bytes }) =>
      h("option", { value: id, "data-key": id }, `${short(id)}, ${size(bytes)}`);
    return h(
      "form.stack",
      { onsubmit: (event) => start(event, holders) },
      h("fieldset.choices", h("legend.hidden", "Kind"), KINDS.map(choice)),
      h(
        "div.fields",
        field(
          "Node",
          h(
            "select",
            { name: "node", disabled: kind !== "node-loss" },
            h("option", { value: "" }, "Any one"),
            holders.map(option),
          ),
        ),
        field(
          "Pace",
          h(
            "select",
            { name: "pace" },
            h("option", { value: "watch" }, "Slow enough to watch"),
            h("option", { value: "full" }, "Full speed"),
          ),
        ),
        h("div.actions", h("button.primary", "Start the drill"), samples),
      ),
      kind !== "node-loss" &&
        h(
          "p.hint",
          prose(
            "This drill needs nodes that were started with `--allow-faults`, as by `fullrank up --allow-faults`.",
          ),
        ),
      problem && notice("bad", problem),
    );
  }

  const view = live(root, signal, {
    what: "the drills",
    load: () => Promise.all([get("nodes"), get("jobs")]),
    draw([{ nodes }, { jobs }]) {
      const drills = jobs.filter((job) => job.drill).slice(0, DRILLS_SHOWN);
      return [
        h(
          "div.hero",
          h(
            "div",
            h("h1", "Drills"),
            h(
              "p.hint",
              "A drill makes a real repair and throws the result away. Your files are only read.",
            ),
          ),
        ),
        card(
          "Start one",
          mayOperate()
            ? form(nodes)
            : empty(
                "An access key cannot start a drill.",
                "Sign in with the API token to start one.",
              ),
        ),
        card("Recent drills", drills.length ? jobList(drills) : empty("No drill has run lately.")),
      ];
    },
  });
}

// A real limit on the drill's bandwidth, which would otherwise be over in a blink.
function watchablePace(kind, holders, node) {
  const chosen = holders.filter(({ id }) => !node || id === node);
  const mean = (value) => chosen.reduce((sum, each) => sum + value(each), 0) / chosen.length;
  // A drill of links rebuilds one piece twice.
  const bytes = kind === "node-loss" ? mean((x) => x.bytes) : 2 * mean((x) => x.bytes / x.pieces);
  const rate = Math.round((bytes * TRAFFIC_PER_BYTE) / WATCHED_SECONDS);
  return Math.min(Math.max(rate, LEAST_BANDWIDTH), MOST_BANDWIDTH);
}
