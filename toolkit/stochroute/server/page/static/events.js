// Incidents and works, which the server holds for everyone: reporting, listing and withdrawing them.

import { send } from "./ask.js";
import { $, chip } from "./panel.js";
import { toClock, toSeconds } from "./state.js";

const LEAD_S = 600; // an incident began this long before the departure, so its queue has formed

// `depart` is as in "mon 08:00".
export function report(kind, link, depart) {
  const start = `${depart.slice(0, 4)}${toClock(Math.max(toSeconds(depart.slice(4)) - LEAD_S, 0))}`;
  const event = kind === "incident" ? { start, lanes_closed: "all" } : { lanes_closed: 1 };
  return send("events", { method: "POST", body: JSON.stringify([{ where: `link:${link}`, kind, ...event }]) });
}

export const withdraw = (id) => send(`events?id=${id}`, { method: "DELETE" });

export function showEvents(events, onWithdraw) {
  const items = events.map(({ id, kind, street, start, end }) => {
    const when = `${start ? ` from ${start.slice(0, -3)}` : ""}${end ? ` until ${end.slice(0, -3)}` : ""}`;
    const label = `${kind[0].toUpperCase()}${kind.slice(1)}${street ? ` on ${street}` : ""}${when}`;
    return chip([`${label} ×`, `Withdraw: ${label}`, () => onWithdraw(id)]);
  });
  $("events").replaceChildren(...items);
}
