// Joins the parts: every action changes the state, and `refresh` asks for whatever that changed.

import { ask, following } from "./ask.js";
import { drawDay } from "./charts.js";
import { fetchClosures, showClosures, without } from "./closures.js";
import { report, showEvents, withdraw } from "./events.js";
import { RoadMap } from "./map.js";
import { $, departureOf, element, showBasis, showLegend, showPlan, showTour } from "./panel.js";
import { readAddress, state, toClock, toSeconds, writeAddress } from "./state.js";

const ENDS = ["from", "to"];
const POLL_MS = 10_000;

let [about, packed] = await Promise.all([ask("about"), ask("roads", { part: "main" })]);
let plan = null;
let times = [];
let closedRoads = [];
let fitted = ""; // the trip that the view was last fitted to

const day = () => state.day || about.now.slice(0, 3);
const chosenRoute = () => (plan?.routes[state.route] ? Number(state.route) : 0);

// The day and time. With a time to arrive by, the plan has chosen them.
function departure() {
  return state.arrive && plan ? plan.depart : `${day()} ${state.time || about.now.slice(4)}`;
}

const map = new RoadMap(about, {
  click(xy, within) {
    const tool = $("tool").value;
    if (tool === "incident" || tool === "works") return act(() => reportAt(tool, xy, within));
    const free = (tool === "stop" ? ["from"] : ENDS).find((end) => !state[end] || (!map.hasMarker(end) && document.body.ariaBusy !== "true"));
    if (free) return place(free, xy);
    return tool === "stop" ? addStop(xy) : clickRoad(xy, within);
  },
  drag: place,
  move(view) {
    state.view = view;
    writeAddress();
  },
});

map.roads.add(packed);

async function pointAt([x, y]) {
  return about.geographic ? `${y.toFixed(5)},${x.toFixed(5)}` : (await ask("road", { x, y })).node;
}

async function place(end, xy) {
  change({ [end]: (await pointAt(xy)) ?? state[end], route: "" }, !about.geographic);
}

async function addStop(xy) {
  const point = await pointAt(xy);
  if (point) change({ stop: [...state.stop, point] });
}

// The chosen route counts before the roads under it, and gives the direction.
function roadAt(xy, within) {
  const line = plan?.routes[chosenRoute()].line;
  const onRoute = line && map.onLines(xy, [line]);
  const [x, y] = onRoute ?? xy;
  return ask("road", { x, y, within, bearing: onRoute ? map.bearingOn(xy, line) : [] });
}

async function clickRoad(xy, within) {
  const closed = closedRoads.find((road) => map.onLines(xy, road.lines));
  if (closed) return change(without(closed.id));
  const under = [...(plan?.routes.keys() ?? [])].filter((rank) => map.onLines(xy, [plan.routes[rank].line]));
  if (under.length && !under.includes(chosenRoute())) return choose(under[0]);
  const { id } = await roadAt(xy, within);
  if (id !== null) change({ closed: [...state.closed, id], route: "" });
}

async function reportAt(kind, xy, within) {
  const { id } = await roadAt(xy, within);
  if (id !== null) await report(kind, id, departure());
}

// Do something that changes the server's events, and then show what follows from it.
function act(action) {
  actions.push(action);
  follow.actions(true, true);
}

function choose(rank) {
  change({ route: rank ? String(rank) : "" });
  showResult();
}

function leaveAt(seconds) {
  $("slider").value = seconds; // which rounds it, and keeps it within the day
  change({ time: toClock($("slider").valueAsNumber), day: day(), arrive: "", route: "" });
}

const asking = (name, meanwhile) => (values, signal) => {
  meanwhile?.();
  return ask(name, values, signal);
};
const [actions, SLOW] = [[], { slow: true }];
const follow = {
  ...Object.fromEntries(ENDS.map((end) => [end, following(asking("point"), (point) => map.showMarker(end, point?.xy))])),
  roads: following(asking("roads"), (rest) => rest && map.roads.add(rest)),
  actions: following(
    async () => {
      while (actions.length) await actions.shift()();
      return ask("about");
    },
    (latest) => latest && catchUp(latest),
  ),
  closed: following(fetchClosures, (roads) => {
    closedRoads = roads ?? [];
    map.showClosed(closedRoads);
    showClosures(closedRoads, change);
  }),
  effects: following(asking("effects"), (effects) => {
    map.showEffects(effects ?? { queues: [], detours: [] });
    $("effects").hidden = !effects?.queues.length && !effects?.detours.length;
  }, SLOW),
  tour: following(asking("tour"), (tour) => {
    map.showTour(tour?.lines ?? []);
    showTour(tour, (place) => change({ stop: state.stop.toSpliced(place, 1) }));
  }, SLOW),
  speeds: following(asking("speeds"), (bytes) => {
    if (!bytes) return;
    map.roads.setSpeeds(new Uint8Array(bytes, 1));
    showLegend(new Uint8Array(bytes)[0]);
  }),
  plan: following(asking("plan", () => $("result").classList.add("stale")), (answer) => {
    $("result").classList.remove("stale");
    plan = answer;
    const trip = `${state.from} ${state.to}`;
    if (plan && trip !== fitted) map.fit(plan.routes.flatMap((route) => route.line));
    if (plan) fitted = trip;
    showResult();
    refresh();
  }),
  day: following(asking("day", forgetDay), (answer) => {
    times = answer?.times ?? [];
    $("across").classList.remove("working");
    showResult();
  }, SLOW),
  areas: following(asking("isochrones", () => ($("limits").textContent = "working…")), (answer) => {
    map.showAreas(answer?.areas ?? []);
    const limits = answer?.areas.map((area) => area.within_s / 60).join(", ");
    $("limits").textContent = answer ? `${limits} min (p90)` : "";
  }, SLOW),
};

function forgetDay() {
  times = [];
  $("across").replaceChildren();
  $("across").classList.add("working");
}

function showResult() {
  map.showRoutes(plan?.routes ?? [], chosenRoute());
  showPlan(plan, chosenRoute(), choose);
  if (plan) drawDay($("across"), times, departureOf(plan), leaveAt);
}

// `again` asks even the questions that are the same as before.
function refresh(again = false) {
  const { from, to, closed, single, stop } = state;
  const [depart, shut] = [departure(), { closed, single }];
  const trip = from && to ? { from, to, ...shut } : null;
  const when = state.arrive ? { arrive: `${day()} ${state.arrive}` } : { depart };
  $("day").value = day();
  $("slider").value = toSeconds(depart.slice(4));
  $("slider").ariaValueText = $("clock").value = depart.slice(4, 9);
  $("reach").checked = Boolean(state.reach);
  $("hint").textContent = trip
    ? "Drag A or B to move it. Click another route to choose it."
    : `Click the map to place ${from ? "B" : "A"}, or type a street.`;
  showBasis(about, !plan || plan.observed_at);
  for (const end of ENDS) follow[end](state[end] ? { [end]: state[end] } : null, again);
  map.showEvents(about.events);
  showEvents(about.events, (id) => act(() => withdraw(id)));
  follow.closed(shut);
  follow.plan(trip && { ...trip, ...when }, again);
  follow.speeds({ depart, ...shut }, again);
  const isDisrupted = about.events.length + closed.length + single.length > 0;
  follow.effects(isDisrupted ? { depart, ...shut } : null, again);
  // The chart is two dozen plans, so it waits for the one that the user is looking at.
  const isPlanning = $("result").classList.contains("stale");
  if (again || isPlanning) follow.day(null);
  if (!isPlanning) follow.day(trip && { ...trip, day: day(), depart: isDisrupted ? depart : [] });
  follow.areas(from && state.reach ? { from, depart, ...shut } : null, again);
  follow.tour(from && stop.length ? { from, stop, depart, ...shut } : null, again);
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
  fitted = state.view ? `${state.from} ${state.to}` : "";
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
$("clear").onclick = () => change({ from: "", to: "", day: "", time: "", arrive: "", route: "", closed: [], single: [], stop: [] });
$("name").textContent = about.name;
$("credit").textContent = about.credit;
document.title = `${about.name} · stochroute`;
addEventListener("hashchange", restore);
restore();
// Reading the small roads keeps the browser busy, so the main ones are drawn first.
requestAnimationFrame(() => setTimeout(() => follow.roads({ part: "rest" }), 250));

function catchUp(latest) {
  const hasChanged = latest.changes !== about.changes;
  about = latest;
  refresh(hasChanged);
}

// Observations and events may be posted at any time.
setInterval(async () => document.hidden || catchUp(await ask("about").catch(() => about)), POLL_MS);
