// Joins the parts: every action changes the state, and `refresh` asks for whatever that changed.

import { ask, following } from "./ask.js";
import { drawDay } from "./charts.js";
import { RoadMap } from "./map.js";
import { $, departureOf, element, showBasis, showClosed, showLegend, showPlan } from "./panel.js";
import { readAddress, state, toClock, toSeconds, writeAddress } from "./state.js";

const ENDS = ["from", "to"];
const POLL_MS = 10_000;

let [about, packed] = await Promise.all([ask("about"), ask("roads")]);
let plan = null;
let times = [];
let closedRoads = [];

const day = () => state.day || about.now.slice(0, 3);
const chosenRoute = () => (plan?.routes[state.route] ? Number(state.route) : 0);

// The day and time. With a time to arrive by, the plan has chosen them.
function departure() {
  return state.arrive && plan ? plan.depart : `${day()} ${state.time || about.now.slice(4)}`;
}

const map = new RoadMap(about, packed, {
  click(xy, within) {
    const free = ENDS.find((end) => !state[end]) ?? ENDS.find((end) => !map.hasMarker(end));
    return free ? place(free, xy) : toggleRoad(xy, within);
  },
  drag: place,
  move(view) {
    state.view = view;
    writeAddress();
  },
});

async function place(end, [x, y]) {
  const text = about.geographic ? `${y.toFixed(5)},${x.toFixed(5)}` : (await ask("road", { x, y })).node;
  change({ [end]: text ?? state[end], route: "" }, !about.geographic);
}

async function toggleRoad(xy, within) {
  const closed = closedRoads.find((road) => map.onLines(xy, [road.line]));
  if (closed) return toggle(closed.id);
  const [x, y] = map.onLines(xy, plan?.routes.map((route) => route.line) ?? []) ?? xy;
  const { id } = await ask("road", { x, y, within });
  if (id !== null) toggle(id);
}

function toggle(id) {
  const others = state.closed.filter((one) => one !== id);
  change({ closed: others.length < state.closed.length ? others : [...others, id], route: "" });
}

function leaveAt(seconds) {
  $("slider").value = seconds; // which rounds it, and keeps it within the day
  change({ time: toClock($("slider").valueAsNumber), day: day(), arrive: "", route: "" });
}

const asking = (name, meanwhile) => (values) => {
  meanwhile?.();
  return ask(name, values);
};
const follow = {
  ...Object.fromEntries(ENDS.map((end) => [end, following(asking("point"), (point) => map.showMarker(end, point?.xy))])),
  closed: following(
    (ids) => Promise.all(ids.map((id) => ask("road", { id }).then((road) => ({ ...road, id })))),
    (roads) => {
      closedRoads = roads ?? [];
      map.showClosed(closedRoads);
      showClosed(closedRoads, toggle);
    },
  ),
  speeds: following(asking("speeds"), (bytes) => {
    if (!bytes) return;
    map.roads.setSpeeds(new Uint8Array(bytes, 1));
    showLegend(new Uint8Array(bytes)[0]);
  }),
  plan: following(asking("plan", () => $("result").classList.add("stale")), (answer) => {
    $("result").classList.remove("stale");
    plan = answer;
    showResult();
    refresh();
  }),
  day: following(asking("day", forgetDay), (answer) => {
    times = answer?.times ?? [];
    showResult();
  }),
  areas: following(asking("isochrones", () => ($("limits").textContent = "working…")), (answer) => {
    map.showAreas(answer?.areas ?? []);
    const limits = answer?.areas.map((area) => area.within_s / 60).join(", ");
    $("limits").textContent = answer ? `${limits} min (p90)` : "";
  }),
};

function forgetDay() {
  times = [];
  $("across").replaceChildren();
}

function showResult() {
  map.showRoutes(plan?.routes ?? [], chosenRoute());
  showPlan(plan, chosenRoute(), (rank) => {
    change({ route: rank ? String(rank) : "" });
    showResult();
  });
  if (plan) drawDay($("across"), times, departureOf(plan), leaveAt);
}

// `again` asks even the questions that are the same as before.
function refresh(again = false) {
  const { from, to, closed } = state;
  const [depart, trip] = [departure(), from && to ? { from, to, closed } : null];
  const when = state.arrive ? { arrive: `${day()} ${state.arrive}` } : { depart };
  $("day").value = day();
  $("slider").value = toSeconds(depart.slice(4));
  $("slider").ariaValueText = $("clock").value = depart.slice(4, 9);
  $("reach").checked = Boolean(state.reach);
  $("hint").textContent = trip
    ? "Drag A or B to move it. Click a road to close it."
    : `Click the map to place ${from ? "B" : "A"}, or type a street.`;
  showBasis(about, !plan || plan.observed_at);
  for (const end of ENDS) follow[end](state[end] ? { [end]: state[end] } : null, again);
  follow.closed(closed);
  follow.speeds({ depart, closed }, again);
  follow.plan(trip && { ...trip, ...when }, again);
  follow.day(trip && { ...trip, day: day() }, again);
  follow.areas(from && state.reach ? { from, depart, closed } : null, again);
}

function change(values, again = false) {
  Object.assign(state, values);
  for (const name of [...ENDS, "arrive"]) if (name in values) $(name).value = state[name];
  map.follows = true; // but not at first, when the address says what to show
  writeAddress();
  refresh(again);
}

function restore() {
  readAddress();
  map.setView(state.view);
  change({ ...state });
  map.follows = false;
  showResult();
}

for (const end of ENDS) {
  const suggest = following(asking("streets"), (answer) => {
    $(`${end}-names`).replaceChildren(...(answer?.names ?? []).map((value) => element("option", { value })));
  });
  $(end).oninput = () => suggest($(end).value.length > 1 ? { text: $(end).value } : null);
  $(end).onchange = () => change({ [end]: $(end).value.trim(), route: "" });
}
$("slider").min = 300 * Math.floor(about.hours_s[0] / 300);
$("slider").max = Math.min(about.hours_s[1], 86_100);
$("slider").oninput = () => leaveAt($("slider").valueAsNumber);
$("day").onchange = () => change({ day: $("day").value, route: "" });
$("arrive").onchange = () => change({ arrive: $("arrive").value.trim(), route: "" });
$("reach").onchange = () => change({ reach: $("reach").checked ? "on" : "" });
$("swap").onclick = () => change({ from: state.to, to: state.from, route: "" });
$("clear").onclick = () => change({ from: "", to: "", day: "", time: "", arrive: "", route: "", closed: [] });
$("name").textContent = about.name;
$("credit").textContent = about.credit;
document.title = `${about.name} · stochroute`;
addEventListener("hashchange", restore);
restore();

// Observations may be posted at any time.
setInterval(async () => {
  const latest = document.hidden ? about : await ask("about").catch(() => about);
  if (latest.observed_at === about.observed_at) return;
  about = latest;
  refresh(true);
}, POLL_MS);
