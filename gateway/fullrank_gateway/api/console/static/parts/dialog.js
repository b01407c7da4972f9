// Asking before acting.

import { h, render } from "../lib/dom.js";
import { notice } from "./notices.js";

// `act` gets the form's values. If it fails, the dialog says why and stays.
export function ask({ title, content, verb, isDangerous = false, act }) {
  const problem = h("div.stack");
  const submit = h("button", { class: isDangerous ? "danger" : "primary" }, verb);
  const close = () => dialog.close();
  const cancel = h("button", { type: "button", autofocus: isDangerous, onclick: close }, "Cancel");

  async function onsubmit(event) {
    event.preventDefault();
    submit.disabled = true;
    try {
      await act(Object.fromEntries(new FormData(event.target)));
      close();
    } catch (error) {
      render(problem, notice("bad", error.message));
      problem.scrollIntoView({ block: "nearest" });
      submit.disabled = false;
      submit.focus();
    }
  }

  const footer = h("footer", cancel, submit);
  const dialog = open(
    title,
    h("form.stack", { onsubmit }, h("h2", title), content, problem, footer),
  );
}

function tell(title, message) {
  const footer = h("footer", h("button", { onclick: () => dialog.close() }, "Close"));
  const dialog = open(title, h("div.stack", h("h2", title), notice("bad", message), footer));
}

function open(title, content) {
  const dialog = h("dialog", { "aria-label": title, onclose: () => dialog.remove() }, content);
  // A double click must not leave a second one behind the first.
  document.querySelector("dialog")?.remove();
  document.body.append(dialog);
  dialog.showModal();
  return dialog;
}

// Returns a handler that runs `work`, and says so if that fails.
export const attempt = (title, work) => () => work().catch((error) => tell(title, error.message));

export const field = (label, control, hint) =>
  h("label.field", h("span", label), control, hint && h("small", hint));
