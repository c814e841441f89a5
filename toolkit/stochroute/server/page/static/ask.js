// Asking the server.

import { toParams } from "./state.js";

export async function ask(name, values = {}) {
  const response = await fetch(`page/${name}?${toParams(values)}`).catch(() => {
    throw new Error("The server does not answer. Is stochroute serve still running?");
  });
  const json = response.headers.get("content-type") === "application/json";
  if (!response.ok) throw new Error(json ? (await response.json()).message : "The server failed.");
  return json ? response.json() : response.arrayBuffer();
}

const subjects = new Set();

function report() {
  const problems = new Set([...subjects].map((subject) => subject.problem).filter(Boolean));
  document.getElementById("problem").textContent = [...problems].join(" ");
  document.body.ariaBusy = [...subjects].some((subject) => subject.busy);
}

// A function to call with each new question about one subject, or with null for none. Only one is
// asked at a time, and then the newest, so that dragging the slider builds up no queue.
export function following(fetchAnswer, show) {
  const subject = { busy: false, problem: "" };
  let wanted, asked;
  subjects.add(subject);
  return async (values, again = false) => {
    wanted = JSON.stringify(values);
    if (again) asked = undefined;
    if (subject.busy) return;
    subject.busy = true;
    while (asked !== wanted) {
      const question = JSON.parse((asked = wanted));
      let answer = null;
      subject.problem = "";
      report();
      try {
        answer = question && (await fetchAnswer(question));
      } catch (error) {
        subject.problem = error.message;
      }
      show(answer);
    }
    subject.busy = false;
    report();
  };
}
