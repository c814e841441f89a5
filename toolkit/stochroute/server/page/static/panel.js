// The words beside the map. Whatever comes from the server is set as text, never as markup.

import { drawSpread } from "./charts.js";
import { ROUTE_COLOURS } from "./map.js";
import { SPEED_CLASSES } from "./roads.js";
import { toClock, toSeconds } from "./state.js";

export const $ = (id) => document.getElementById(id);

export function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

const minutes = (seconds) => (seconds / 60).toFixed(seconds < 600 ? 1 : 0);

// A list item of buttons, each given as [text, label for a screen reader, action].
export function chip(...buttons) {
  const made = buttons.map(([text, ariaLabel, onclick]) => element("button", { type: "button", ariaLabel, onclick }, text));
  return element("li", {}, ...made);
}

function ago(seconds) {
  const [unit, size] = [["day", 86_400], ["hour", 3600], ["minute", 60]].find(([, one]) => Math.abs(seconds) >= 2 * one) ?? ["second", 1];
  return new Intl.RelativeTimeFormat("en").format(-Math.round(seconds / size), unit);
}

export const departureOf = (plan) => toSeconds(plan.depart.slice(4));

// `live` is false if there are observations, but the chosen time is too far from them.
export function showBasis(about, live) {
  const kind = about.calibrated ? "Calibrated traffic" : "Assumed traffic, not measured";
  const observed = `the observations of ${about.observed_at?.slice(0, 16).replace("T", " ")}${about.age_s === null ? "" : ` (${ago(about.age_s)})`}`;
  const start = live ? `Starts from ${observed}.` : `A usual day: this time is too far from ${observed}.`;
  $("basis").textContent = `${kind}. ${about.observed_at ? start : ""}`;
  $("basis").className = about.calibrated ? "" : "assumed";
}

export function showLegend(kind) {
  const keys = SPEED_CLASSES.map(([least, colour], n) => {
    const key = element("span", {}, least ? `${least}%+` : `<${SPEED_CLASSES[n - 1][0]}%`);
    key.style.borderColor = colour;
    return key;
  });
  $("legend").replaceChildren(`${["Usual", "Present", "Forecast"][kind]} speed, of the free speed `, ...keys);
}

export function showTour(tour, remove) {
  $("round").hidden = !tour;
  if (!tour) return;
  const { p10, p50, p90 } = tour.duration_s;
  $("round-time").textContent = `A round of ${minutes(p50)} min (${minutes(p10)} to ${minutes(p90)}), ${(tour.length_m / 1000).toFixed(1)} km`;
  const items = tour.stops.map(({ id, arrive, streets, error }) => {
    const text = error || `${arrive} ${id ? "" : "back at A, "}by ${streets || "unnamed roads"} `;
    const button = element("button", { type: "button", ariaLabel: "Remove this stop", onclick: () => remove(id - 1) }, "×");
    return element("li", {}, text, ...(id ? [button] : []));
  });
  $("stops").replaceChildren(...items);
}

export function showPlan(plan, chosen, choose) {
  $("result").hidden = !plan;
  if (!plan) return;
  const [route, departS] = [plan.routes[chosen], departureOf(plan)];
  const took = `${minutes(route.p50_s)} min`;
  const latest = plan.on_time_chance !== null && chosen === 0;
  $("headline").textContent = latest ? `Leave by ${toClock(departS)}${plan.day_before ? " the day before" : ""}` : took;
  $("arrival").textContent = latest
    ? `That is on time 19 days in 20. It usually takes ${took}.`
    : `Arrive about ${toClock(departS + route.p50_s + 30)}; nine times in ten by ${toClock(departS + route.p90_s + 59)}.`;
  const change = `${minutes(Math.abs(plan.added_s))} min`;
  $("cost").textContent = plan.added_s === null ? "" : `Closures and events ${plan.added_s < 0 ? "save" : "cost"} this trip ${change}.`;
  const { street, share } = route.risk;
  $("risk").textContent = share ? `${street || "An unnamed stretch"} holds ${Math.round(100 * share)}% of the risk.` : "";
  $("warnings").textContent = plan.warnings?.join(" ") ?? "";
  const focused = $("routes").contains(document.activeElement);
  $("routes").replaceChildren(...plan.routes.map((one, rank) => routeChoice(one, rank, chosen, choose)));
  if (focused) $("routes").querySelector(":checked").focus();
  drawSpread($("spread"), departS, route, ROUTE_COLOURS[chosen]);
}

function routeChoice(route, rank, chosen, choose) {
  const radio = element("input", { type: "radio", name: "route", checked: rank === chosen, onchange: () => choose(rank) });
  const time = element("b", {}, `${minutes(route.p50_s)} min`);
  radio.style.accentColor = time.style.color = ROUTE_COLOURS[rank];
  const range = ` (${minutes(route.p10_s)} to ${minutes(route.p90_s)}), ${(route.length_m / 1000).toFixed(1)} km`;
  const streets = route.streets.join(", ");
  return element("label", { title: streets }, radio, element("span", {}, time, range, element("small", {}, streets)));
}
