// Nodes on a circle, with arrows between them. A file's map and a job's traffic both use it.

import { h, svg } from "../lib/dom.js";

// In hundredths of the drawing's width.
const CENTRE = 50;
const RADIUS = 35;
const MOST_DISC = 11;
const BAND = 2.6;
const PORT_ANGLE = 0.3;

// A seat has `id`, `face` (in its disc), `name`, `caption`, `classes` and `label` (for a screen
// reader), and may have `group`, or `onclick` and `pressed`. Seats of a group must be neighbours.
// An arrow has `from`, `to`, `weight` and `title`, and may have `classes` and `badge`.
export function ring(seats, arrows) {
  const step = (2 * Math.PI) / seats.length;
  const disc = Math.min(MOST_DISC, RADIUS * step * 0.62);
  const angles = new Map(seats.map((seat, index) => [seat.id, (index + 0.5) * step - Math.PI / 2]));
  const heaviest = Math.max(...arrows.map((arrow) => arrow.weight), 1);
  const curves = arrows
    .filter(({ from, to }) => from !== to && angles.has(from) && angles.has(to))
    .map((arrow) => ({ ...arrow, ...curve(angles.get(arrow.from), angles.get(arrow.to), disc) }));
  const groups = Map.groupBy(
    seats.filter((seat) => seat.group != null),
    (seat) => seat.group,
  );
  const drawing = svg(
    "svg",
    { viewBox: "0 0 100 100", "aria-hidden": true },
    svg("circle.orbit", { cx: CENTRE, cy: CENTRE, r: RADIUS }),
    [...groups.values()].map((members) =>
      band(
        members.map(({ id }) => angles.get(id)),
        disc,
      ),
    ),
    curves.map((each) => line(each, each.weight / heaviest)),
  );
  return h(
    "div.ring-frame",
    h(
      "div.ring",
      { style: { "--disc": disc, "--seats": seats.length } },
      drawing,
      seats.map((seat) => place(seat, angles.get(seat.id), disc)),
      curves.map((each) => each.badge && h("span.badge", { style: at(each.middle) }, each.badge)),
    ),
  );
}

const polar = (angle, radius) => [
  CENTRE + radius * Math.cos(angle),
  CENTRE + radius * Math.sin(angle),
];
const at = ([x, y]) => ({ left: `${x.toFixed(2)}%`, top: `${y.toFixed(2)}%` });
const text = (point) => point.map((value) => value.toFixed(2)).join(" ");
const between = (a, b, share) => a.map((value, axis) => value + (b[axis] - value) * share);
const distance = (a, b) => Math.hypot(a[0] - b[0], a[1] - b[1]);
const towards = (a, b, length) => between(a, b, length / distance(a, b));

function turned([x, y], point, angle) {
  const [dx, dy, cos, sin] = [point[0] - x, point[1] - y, Math.cos(angle), Math.sin(angle)];
  return [x + dx * cos - dy * sin, y + dx * sin + dy * cos];
}

// Bends towards the centre, and to one side, so that the two ways between two nodes stay apart.
function curve(from, to, disc) {
  const [a, b] = [polar(from, RADIUS), polar(to, RADIUS)];
  const [x, y] = between(between(a, b, 0.5), [CENTRE, CENTRE], 0.55);
  const bend = [x + (b[1] - a[1]) * 0.05, y + (a[0] - b[0]) * 0.05];
  // Arrows leave a disc on one side and arrive on the other, so that they do not cover each other.
  const start = turned(a, towards(a, bend, disc / 2 + 0.6), -PORT_ANGLE);
  const tip = turned(b, towards(b, bend, disc / 2 + 0.9), PORT_ANGLE);
  return { start, bend, tip, middle: between(between(start, tip, 0.5), bend, 0.5) };
}

function line({ from, to, start, bend, tip, classes, title }, share) {
  const width = 0.2 + 0.7 * share;
  const base = towards(tip, bend, 1.3 + width);
  const [dx, dy] = [(tip[1] - base[1]) * 0.5, (base[0] - tip[0]) * 0.5];
  const head = [tip, [base[0] + dx, base[1] + dy], [base[0] - dx, base[1] - dy]];
  const d = `M${text(start)}Q${text(bend)} ${text(base)}`;
  return svg(
    "g.arrow",
    { "data-key": `${from} ${to}`, class: classes, style: { "--width": width.toFixed(2) } },
    svg("title", title),
    svg("path.shaft", { d }),
    svg("path.packets", { d }),
    svg("path.head", { d: `M${head.map(text).join("L")}Z` }),
  );
}

function band(angles, disc) {
  const [first, last] = [angles[0], angles.at(-1)];
  const turn = `${RADIUS} ${RADIUS} 0 ${Number(last - first > Math.PI)} 1`;
  const d = `M${text(polar(first, RADIUS))}A${turn} ${text(polar(last, RADIUS))}`;
  return svg("path.band", { d, "stroke-width": disc + BAND });
}

function place({ id, face, name, caption, classes, label, onclick, pressed }, angle, disc) {
  const style = at(polar(angle, RADIUS));
  const shared = { "data-key": id, class: classes, style, "aria-label": label, title: label };
  // The label's nearest edge or corner meets the rim, whatever its size.
  const shift = (part) => `${(Math.max(-1, Math.min(1, part * 1.6)) - 1) * 50}%`;
  const translate = `${shift(Math.cos(angle))} ${shift(Math.sin(angle))}`;
  const rim = at(polar(angle, RADIUS + (disc + BAND) / 2 + 0.6));
  const beside = { "data-key": id, "aria-hidden": true, style: { ...rim, translate } };
  return [
    onclick
      ? h("button.seat", { ...shared, onclick, "aria-pressed": pressed }, face)
      : h("div.seat", { ...shared, role: "img" }, face),
    h("span.seat-label", beside, h("b.mono", name), caption && h("small", caption)),
  ];
}

// Each entry is the classes of a swatch, and its meaning.
export const legend = (...entries) =>
  h(
    "ul.legend",
    entries.map((each) => each && h("li", h("i", { class: each[0] }), each[1])),
  );
