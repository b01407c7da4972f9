// Building and updating elements. A string always becomes text, and never markup.

const SVG = "http://www.w3.org/2000/svg";
const handlers = new WeakMap();

export const h = (name, ...rest) => build(name, (tag) => document.createElement(tag), rest);
export const svg = (name, ...rest) =>
  build(name, (tag) => document.createElementNS(SVG, tag), rest);

// `name` is "tag.class.class". Attributes, if any, come first, and then the children.
function build(name, create, rest) {
  const [tag, ...classes] = name.split(".");
  const element = create(tag);
  const attributes = rest[0]?.constructor === Object ? rest.shift() : {};
  const own = {};
  for (const [key, value] of Object.entries(attributes)) {
    if (key.startsWith("on")) own[key] = value;
    else if (key === "class") classes.push(...[value].flat().filter(Boolean));
    else if (key === "style") setStyle(element, value);
    else if (value != null && (value !== false || key.startsWith("aria-"))) {
      element.setAttribute(key, value);
    }
  }
  if (classes.length) element.setAttribute("class", classes.join(" "));
  listen(element, own);
  element.append(...nodesOf(rest));
  return element;
}

// The content security policy refuses a style attribute, and allows this.
function setStyle(element, properties) {
  for (const [name, value] of Object.entries(properties)) element.style.setProperty(name, value);
}

function listen(element, own) {
  for (const name of Object.keys(handlers.get(element) ?? {})) element[name] = null;
  handlers.set(element, own);
  Object.assign(element, own);
}

function nodesOf(children) {
  return children
    .flat(Infinity)
    .filter((child) => child != null && child !== false && child !== "")
    .map((child) => (child instanceof Node ? child : document.createTextNode(child)));
}

// Changes only what differs, so that focus, selection and animations outlast a refresh.
// An element with a `data-key` is only ever matched with one that has the same.
export function render(parent, ...children) {
  const keyOf = (node) => `${node.nodeName} ${node.dataset?.key ?? ""}`;
  const spare = Map.groupBy(parent.childNodes, keyOf);
  const wanted = nodesOf(children).map((fresh) => {
    const kept = spare.get(keyOf(fresh))?.shift();
    if (kept) update(kept, fresh);
    return kept ?? fresh;
  });
  for (const stale of [...spare.values()].flat()) stale.remove();
  let place = parent.firstChild;
  for (const node of wanted) {
    if (node === place) place = place.nextSibling;
    else parent.insertBefore(node, place);
  }
}

function update(kept, fresh) {
  if (kept.nodeType === Node.TEXT_NODE) {
    if (kept.data !== fresh.data) kept.data = fresh.data;
    return;
  }
  for (const name of kept.getAttributeNames()) {
    // Whether a <details> is open is the reader's choice.
    if (!fresh.hasAttribute(name) && name !== "open") kept.removeAttribute(name);
  }
  for (const { name, value } of fresh.attributes) {
    if (kept.getAttribute(name) === value) continue;
    if (name === "style") kept.style.cssText = fresh.style.cssText;
    else kept.setAttribute(name, value);
  }
  listen(kept, handlers.get(fresh));
  render(kept, [...fresh.childNodes]);
}
