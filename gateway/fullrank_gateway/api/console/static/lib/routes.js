// Addresses within the console. They are in the fragment, so Back, reloads and bookmarks work.

export function href(page = "", query = {}) {
  const given = Object.entries(query).filter(([, value]) => value);
  return `#/${page}${given.length ? `?${new URLSearchParams(given)}` : ""}`;
}

export function current() {
  const [, page = "", query = ""] = location.hash.match(/^#\/([^?]*)\??(.*)$/s) ?? [];
  return { page, query: Object.fromEntries(new URLSearchParams(query)) };
}

export function go(page, query) {
  location.hash = href(page, query);
}

// Has the address follow the page's state, with no new page and no step in the history.
export function note(page, query) {
  history.replaceState(history.state, "", href(page, query));
}

export const folderOf = (key) => key.slice(0, key.lastIndexOf("/") + 1);
