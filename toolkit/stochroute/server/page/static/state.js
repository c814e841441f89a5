// What the user has chosen. It lives in the address, so that a view can be shared.

const DAYS = ["mon", "tue", "wed", "thu", "fri", "sat", "sun"];
const TEXTS = ["from", "to", "day", "time", "arrive", "route", "reach", "view"];
const LISTS = ["closed", "single", "stop"];

export const state = {};

export function readAddress() {
  const given = new URLSearchParams(location.hash.slice(1));
  for (const name of TEXTS) state[name] = given.get(name) ?? "";
  for (const name of LISTS) state[name] = [...new Set(given.getAll(name))];
  if (!DAYS.includes(state.day)) state.day = "";
  if (!/^([01]\d|2[0-3]):[0-5]\d$/.test(state.time)) state.time = "";
}

let pending;

// What Back should bring again, or nothing if there is no trip yet. The view and the time may drift.
function tripIn(address) {
  const given = new URLSearchParams(address);
  const isWhole = given.has("from") && (given.has("to") || given.has("stop"));
  return isWhole ? JSON.stringify(["from", "to", "arrive", ...LISTS].map((name) => given.getAll(name))) : "";
}

// Browsers refuse to change the address many times a second.
export function writeAddress() {
  clearTimeout(pending);
  pending = setTimeout(() => {
    const chosen = Object.fromEntries(Object.entries(state).filter(([, value]) => value.length));
    const text = String(toParams(chosen)).replaceAll("%2C", ",").replaceAll("%3A", ":");
    const before = tripIn(location.hash.slice(1));
    history[before && before !== tripIn(text) ? "pushState" : "replaceState"](null, "", `#${text}`);
  }, 150);
}

export function toParams(values) {
  const pairs = Object.entries(values).flatMap(([name, value]) => [value].flat().map((one) => [name, one]));
  return new URLSearchParams(pairs);
}

export function toSeconds(clock) {
  const [hours, minutes, seconds = 0] = clock.split(":").map(Number);
  return 3600 * hours + 60 * minutes + seconds;
}

export function toClock(seconds) {
  const minutes = Math.floor(seconds / 60);
  return [Math.floor(minutes / 60) % 24, minutes % 60].map((n) => String(n).padStart(2, "0")).join(":");
}
