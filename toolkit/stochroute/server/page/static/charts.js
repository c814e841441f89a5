// The two small charts, as SVG.

import { toClock } from "./state.js";

const [LEFT, RIGHT] = [28, 324];

function add(chart, tag, attributes, text = "") {
  const element = document.createElementNS(chart.namespaceURI, tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.textContent = text;
  chart.append(element);
  return element;
}

const linear = (from, to, start, end) => (value) => start + ((value - from) / (to - from || 1)) * (end - start);

function ticks(from, to, steps, most) {
  const step = steps.find((one) => (to - from) / one <= most) ?? to - from;
  const first = Math.ceil(from / step);
  return Array.from({ length: Math.floor(to / step) - first + 1 }, (_, n) => (first + n) * step);
}

function addClock(chart, from, to, x, y) {
  const steps = [1, 2, 5, 10, 15, 30, 60, 120, 180, 360].map((minutes) => 60 * minutes);
  for (const time of ticks(from, to, steps, 6)) {
    add(chart, "line", { x1: x(time), x2: x(time), y1: 4, y2: y + 3, class: "grid" });
    add(chart, "text", { x: x(time), y: y + 15, "text-anchor": "middle" }, toClock(time));
  }
}

// A histogram of the arrival times in the sampled futures.
export function drawSpread(chart, departS, route, colour) {
  const times = route.samples_s.map((seconds) => departS + seconds);
  const from = 60 * Math.floor(Math.min(...times) / 60);
  const to = 60 * Math.floor(Math.max(...times) / 60 + 1);
  const counts = new Array(times.length > 100 ? 24 : 12).fill(0);
  for (const time of times) counts[Math.floor(linear(from, to, 0, counts.length)(time))]++;
  const [x, width] = [linear(from, to, LEFT, RIGHT), (RIGHT - LEFT) / counts.length];
  chart.replaceChildren();
  addClock(chart, from, to, x, 70);
  counts.forEach((count, bin) => {
    const height = (64 * count) / Math.max(...counts);
    add(chart, "rect", { x: LEFT + bin * width, y: 70 - height, width: width - 1, height, fill: colour });
  });
  chart.ariaLabel = `Arrivals in ${times.length} futures lie between ${toClock(from)} and ${toClock(to)}.`;
}

// The trip's range across the day. A click calls `choose` with a time.
export function drawDay(chart, times, departS, choose) {
  chart.replaceChildren();
  chart.onclick = chart.ariaLabel = null;
  if (!times.length) return;
  const [from, to] = [times[0].depart_s, times.at(-1).depart_s];
  const longest = Math.max(...times.map((time) => time.p90_s), 60) / 60;
  const [x, y] = [linear(from, to, LEFT, RIGHT), linear(0, longest, 110, 8)];
  const points = (level) => times.map((time) => `${x(time.depart_s)},${y(time[level] / 60)}`);
  addClock(chart, from, to, x, 110);
  for (const minutes of ticks(0, longest, [1, 2, 5, 10, 20, 30, 60, 120], 5)) {
    add(chart, "line", { x1: LEFT, x2: RIGHT, y1: y(minutes), y2: y(minutes), class: "grid" });
    add(chart, "text", { x: LEFT - 5, y: y(minutes) + 4, "text-anchor": "end" }, minutes);
  }
  add(chart, "polygon", { points: [...points("p10_s"), ...points("p90_s").reverse()].join(" "), class: "band" });
  add(chart, "polyline", { points: points("p50_s").join(" "), class: "median" });
  add(chart, "line", { x1: x(departS), x2: x(departS), y1: 4, y2: 110, class: "now" });
  const ranked = times.toSorted((a, b) => a.p50_s - b.p50_s);
  const [best, worst] = [ranked[0], ranked.at(-1)].map((t) => `${Math.round(t.p50_s / 60)} minutes at ${toClock(t.depart_s)}`);
  chart.ariaLabel = `The trip takes from ${best} to ${worst}.`;
  chart.onclick = ({ clientX, clientY }) => {
    const place = new DOMPoint(clientX, clientY).matrixTransform(chart.getScreenCTM().inverse());
    choose(linear(LEFT, RIGHT, from, to)(place.x));
  };
}
