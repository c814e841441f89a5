// What the user has chosen. It lives in the address, so that a view can be shared.

const DAYS = ["mon", "tue", "wed", "thu", "fri", "sat", "sun"];
const TEXTS = ["from", "to", "day", "time", "arrive", "route", "reach", "view"];

export const state = {};

export function readAddress() {
  const given = new URLSearchParams(location.hash.slice(1));
  for (const name of TEXTS) state[name] = given.get(name) ?? "";
  state.closed = [...new Set(given.getAll("closed"))];
  if (!DAYS.includes(state.day)) state.day = "";
  if (!/^([01]\d|2[0-3]):[0-5]\d$/.test(state.time)) state.time = "";
}

let pending;

// Browsers refuse to change the address many times a second.
export function writeAddress() {
  clearTimeout(pending);
  pending = setTimeout(() => {
    const chosen = Object.fromEntries(Object.entries(state).filter(([, value]) => value.length));
    const text = String(toParams(chosen)).replaceAll("%2C", ",").replaceAll("%3A", ":");
    history.replaceState(null, "", `#${text}`);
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
