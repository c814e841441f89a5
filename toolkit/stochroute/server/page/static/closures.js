// Closed roads: on both sides in `state.closed`, and on one in `state.single`.

import { ask } from "./ask.js";
import { $, chip } from "./panel.js";
import { state } from "./state.js";

// Each road with its `id`, its `sides`, and the `lines` that are closed.
export function fetchClosures({ closed, single }) {
  const fetchOne = async (id) => {
    const road = await ask("road", { id });
    const sides = single.includes(id) ? road.sides.slice(0, 1) : road.sides;
    return { ...road, id, lines: sides.map((side) => side.line) };
  };
  return Promise.all([...closed, ...single].map(fetchOne));
}

export const without = (id) => ({
  closed: state.closed.filter((one) => one !== id),
  single: state.single.filter((one) => one !== id),
  route: "",
});

// `change` takes the new values of the state.
export function showClosures(roads, change) {
  const items = roads.map(({ id, name, sides }) => {
    const [label, isSingle, rest] = [name || "Unnamed road", state.single.includes(id), without(id)];
    const reopen = [`${label} closed${isSingle ? " one way" : ""} ×`, `Reopen ${label}`, () => change(rest)];
    if (sides.length < 2) return chip(reopen);
    const [text, side] = isSingle ? ["Other side", sides[1].id] : ["One side", id];
    return chip(reopen, [text, `Close only the ${text.toLowerCase()} of ${label}`, () => change({ ...rest, single: [...rest.single, side] })]);
  });
  $("closed").replaceChildren(...items);
}
