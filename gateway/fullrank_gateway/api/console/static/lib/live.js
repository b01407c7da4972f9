// Keeping a part of the page current.

import { loading, notice } from "../parts/notices.js";
import { h, render } from "./dom.js";

const RETRY_MILLISECONDS = 3000;
// However large the catalog, a console keeps the gateway busy a fifth of the time at most.
const REST_FACTOR = 4;

// `load` fetches and `draw` returns the elements. `pause` gives the milliseconds to the next load,
// or null for none. It all ends with `signal`.
export function live(root, signal, { what, load, draw, pause = () => 2000, instead }) {
  let data, failure, loadedAt, timer;
  let round = 0;

  function redraw() {
    if (signal.aborted) return;
    const stale = data && ` What follows is from ${loadedAt.toLocaleTimeString()}.`;
    const retry = h("button", { onclick: refresh }, "Try again");
    render(
      root,
      failure && notice("bad", [failure.message, stale], isPassing(failure) ? retry : instead),
      data
        ? h("div.stack", { "data-key": "content", class: failure && "stale" }, draw(data))
        : !failure && loading(what),
    );
  }

  async function refresh() {
    clearTimeout(timer);
    if (signal.aborted) return;
    const own = ++round;
    const began = performance.now();
    const [{ value, reason }] = await Promise.allSettled([load()]);
    if (own !== round) return;
    failure = reason;
    if (!failure) [data, loadedAt] = [value, new Date()];
    else if (!isPassing(failure)) data = null;
    redraw();
    const wait = failure ? (isPassing(failure) ? RETRY_MILLISECONDS : null) : pause(data);
    if (wait === null) return;
    const rest = failure ? 0 : REST_FACTOR * (performance.now() - began);
    timer = setTimeout(() => document.hidden || refresh(), Math.max(wait, rest));
  }

  document.addEventListener("visibilitychange", () => document.hidden || refresh(), { signal });
  redraw();
  refresh();
  return { refresh, redraw };
}

const isPassing = (error) => !(error.status >= 400 && error.status < 500);
