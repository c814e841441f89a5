// Asking the server.

import { toParams } from "./state.js";

export async function send(address, options) {
  const response = await fetch(address, options).catch(() => {
    throw new Error("The server does not answer. Is stochroute serve still running?");
  });
  const json = response.headers.get("content-type") === "application/json";
  if (!response.ok) throw new Error(json ? (await response.json()).message : "The server failed.");
  return json ? response.json() : response.arrayBuffer();
}

export const ask = (name, values = {}, signal = undefined) => send(`page/${name}?${toParams(values)}`, { signal });

const subjects = new Set();

function report() {
  const problems = new Set([...subjects].map((subject) => subject.problem).filter(Boolean));
  document.getElementById("problem").textContent = [...problems].join(" ");
  document.body.ariaBusy = [...subjects].some((subject) => subject.busy);
}

// A function to call with each new question about one subject, or with null for none. Only one is
// asked at a time, and then the newest, so that dragging the slider builds up no queue. With
// `slow`, a new question does not wait for the answer to the old one.
export function following(fetchAnswer, show, { slow = false } = {}) {
  const subject = { busy: false, problem: "" };
  let wanted, asked, underWay;
  subjects.add(subject);
  return async (values, again = false) => {
    wanted = JSON.stringify(values);
    if (again) asked = undefined;
    if (subject.busy) return slow && asked !== wanted && underWay.abort();
    subject.busy = true;
    while (asked !== wanted) {
      const question = JSON.parse((asked = wanted));
      let answer = null;
      subject.problem = "";
      underWay = new AbortController();
      report();
      try {
        answer = question && (await fetchAnswer(question, underWay.signal));
      } catch (error) {
        subject.problem = error.message;
      }
      if (underWay.signal.aborted) asked = undefined;
      else show(answer);
    }
    subject.busy = false;
    report();
  };
}
