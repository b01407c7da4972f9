// Numbers, times and names as people read them.

const UNITS = ["B", "KiB", "MiB", "GiB", "TiB", "PiB"];
const SPANS = [
  ["day", 86400],
  ["hour", 3600],
  ["minute", 60],
];

export const number = (value) => value.toLocaleString("en");
export const counted = (count, noun) => `${number(count)} ${noun}${count === 1 ? "" : "s"}`;
export const times = (ratio) => `${Number(ratio.toFixed(2))}×`;
export const percent = (share) => `${Math.floor(share * 100)}%`;
export const capital = (text) => text.charAt(0).toUpperCase() + text.slice(1);
// Six characters are what the command line needs to name a node.
export const short = (id) => id.slice(0, 6);

export function size(bytes) {
  let unit = 0;
  for (; bytes >= 1023.5 && unit < UNITS.length - 1; unit++) bytes /= 1024;
  return `${Number(bytes.toFixed(bytes < 100 && unit ? 1 : 0))}\u00a0${UNITS[unit]}`;
}

export function duration(seconds) {
  const [unit, length] = SPANS.find(([, length]) => seconds >= 2 * length) ?? ["second", 1];
  return counted(Math.max(1, Math.round(seconds / length)), unit);
}

export const elapsed = (seconds) =>
  seconds < 120 ? `${seconds.toFixed(seconds < 1 ? 2 : 1)}\u00a0s` : duration(seconds);

export const moment = (time) =>
  new Date(time).toLocaleString(undefined, { dateStyle: "medium", timeStyle: "short" });

// Spells out the characters that would hide a part of a name, or turn it round.
export const visible = (text) =>
  text.replace(
    /[\p{Cc}\u061c\u200b\u200e\u200f\u2028-\u202e\u2066-\u2069\ufeff]|^ | $/gu,
    (each) => `\\u${each.charCodeAt(0).toString(16).padStart(4, "0")}`,
  );
