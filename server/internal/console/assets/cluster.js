// The members, their health, and throughput.

import { get, Loop } from "./api.js";
import { $, element, number, reconcile, setName, setText } from "./dom.js";

const interval = 500, samplesKept = 120;
const loop = new Loop(), rates = [];
let previous;

function setHealth(tone, text) {
  $("health").className = "pill " + tone;
  setText($("health"), text);
}

function showMember(card, member, cluster) {
  const { status } = member, leads = status?.role === "leader" && member.addr === cluster.leader;
  const [name, pill] = card.firstChild.children;
  card.className = "card" + (leads ? " leader" : "") + (status ? "" : " down");
  setName(name, member.addr);
  const [tone, role] = !status ? ["bad", "Unreachable"] : leads ? ["good", "Leader"]
    : status.role === "candidate" ? ["warn", "Candidate"] : !status.ready ? ["warn", "Not ready"]
    : ["", member.voter ? "Follower" : "Read replica"];
  pill.className = "pill " + tone;
  setText(pill, role);
  const facts = status ? [`Lag ${number(member.lag)}`, `entry ${number(status.appliedIndex)}`] : ["No answer"];
  setName(card.children[1], status?.clientAddr ? `Clients: ${status.clientAddr}` : "").hidden = !status?.clientAddr;
  setText(card.lastChild, [...facts, ...(member.id === cluster.node ? ["this node"] : [])].join(" · "));
}

// Each member counts its own clients' commands, from zero when it starts.
function showThroughput(members) {
  const now = { at: performance.now(), counts: new Map(members.filter(m => m.status).map(m => [m.id, m.status.operations])) };
  if (previous) {
    const done = [...now.counts].reduce((sum, [id, count]) => sum + Math.max(count - (previous.counts.get(id) ?? count), 0), 0);
    rates.push(done * 1000 / (now.at - previous.at));
    rates.splice(0, rates.length - samplesKept);
    const highest = Math.max(...rates, 1), step = samplesKept / Math.max(rates.length - 1, 1);
    const points = rates.map((rate, i) => `${i * step},${30 - 29 * rate / highest}`).join(" ");
    $("rate-line").setAttribute("points", points);
    $("rate-area").setAttribute("points", `0,30 ${points} ${(rates.length - 1) * step},30`);
    setText($("rate"), number(Math.round(rates.at(-1))));
  }
  previous = now;
}

function show(cluster) {
  const { members } = cluster, ready = members.filter(m => m.status?.ready).length;
  document.body.classList.remove("stale");
  if (!members.length) setHealth("warn", "Waiting for a cluster");
  else if (!members.some(m => m.addr === cluster.leader && m.status)) setHealth("bad", "No leader");
  else if (ready < members.length) setHealth("warn", `${ready} of ${members.length} ready · term ${cluster.term}`);
  else setHealth("good", `Healthy · term ${cluster.term}`);
  reconcile($("members"), members, m => m.id,
    () => element("li", "", element("div", "row", element("span", ""), element("span", "")), element("p", "quiet"), element("p", "quiet")),
    (card, member) => showMember(card, member, cluster));
  showThroughput(members);
}

export function start(onAnswer) {
  loop.start(interval, async signal => {
    show(await get("cluster", signal));
    onAnswer();
  }, () => {
    document.body.classList.add("stale");
    setHealth("bad", "This node does not answer");
  });
}

export function stop() {
  loop.stop();
  setHealth("", "Signed out");
}
