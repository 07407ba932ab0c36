// Correcting, erasing and banning one member, each after a confirmation.

import { send } from "./api.js";
import { $, setName, setText } from "./dom.js";

let target; // {name, query, score, subscore, current, url}

const actions = {
  correct: {
    question: "Set this member's score in the current period, whatever the board's rule?",
    run: ({ name, subscore, url }) => send("POST", url("/scores"), { member: name, score: $("new-score").value.trim(), subscore, force: true, nocreate: true }),
  },
  erase: {
    question: "Remove this member from every period? This cannot be undone.",
    run: ({ query, url }) => send("DELETE", url("/entries", query)),
  },
  ban: {
    question: "Remove this member from every period, and ignore their submissions from now on? Their scores cannot be brought back.",
    run: ({ query, url }) => send("PUT", url("/bans", query)),
  },
};

// Shows the buttons for a member, or with no argument, hides them.
export function offer(member) {
  target = member;
  $("moderation").hidden = !member;
  $("correct").hidden = !member?.current;
}

for (const [id, { question, run }] of Object.entries(actions)) {
  $(id).onclick = () => {
    const confirmed = target; // the lookup may move on meanwhile
    setName($("confirm-member"), confirmed.name);
    setText($("confirm-question"), question);
    setText($("confirm-error"), "");
    setText($("confirm-yes"), $(id).textContent);
    $("new-score").hidden = id !== "correct";
    $("new-score").value = confirmed.score;
    $("confirm-form").onsubmit = event => {
      event.preventDefault();
      run(confirmed).then(() => $("confirm").close(), error => setText($("confirm-error"), error.message));
    };
    $("confirm").showModal();
  };
}

$("confirm-no").onclick = () => $("confirm").close();
