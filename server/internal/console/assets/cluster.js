// The shards, their members, their health, and throughput.

import { get, Loop } from "./api.js";
import { $, element, number, reconcile, setName, setText } from "./dom.js";

const interval = 500, samplesKept = 120;
const loop = new Loop(), rates = [];
let previous;

function setHealth(tone, text) {
  $("health").className = "pill " + tone;
  setText($("health"), text);
}

function showMember(card, member, shard, asked) {
  const { status } = member, leads = status?.role === "leader" && member.addr === shard.leader;
  const [name, pill] = card.firstChild.children;
  card.className = "card" + (leads ? " leader" : "") + (status ? "" : " down");
  setName(name, member.addr);
  const [tone, role] = !status ? ["bad", "Unreachable"] : leads ? ["good", "Leader"]
    : status.heir ? ["warn", "New shard"] : status.role === "candidate" ? ["warn", "Candidate"] : !status.ready ? ["warn", "Not ready"]
    : ["", member.voter ? "Follower" : "Read replica"];
  pill.className = "pill " + tone;
  setText(pill, role);
  const facts = status ? [`Lag ${number(member.lag)}`, `entry ${number(status.appliedIndex)}`] : ["No answer"];
  setName(card.children[1], status?.clientAddr ? `Clients: ${status.clientAddr}` : "").hidden = !status?.clientAddr;
  setText(card.lastChild, [...facts, ...(member.id === asked ? ["this node"] : [])].join(" · "));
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

const slotsOf = shard => `${shard.slots.first}–${shard.slots.end - 1}`;
const hasLeader = shard => shard.members.some(m => m.addr === shard.leader && m.status);

function describe({ node, keys, dataBytes }) {
  return node ? `${number(keys)} keys · ${number(Math.round(dataBytes / 2 ** 20))} MiB` : "No answer";
}

function show(cluster) {
  const shards = cluster.shards ?? [cluster], members = shards.flatMap(s => s.members);
  const ready = members.filter(m => m.status?.ready).length, down = shards.find(s => !hasLeader(s));
  const note = cluster.shards ? `${shards.length} shards` : `term ${cluster.term}`;
  document.body.classList.remove("stale");
  if (!members.length) setHealth("warn", "Waiting for a cluster");
  else if (down) setHealth("bad", cluster.shards ? `No leader for slots ${slotsOf(down)}` : "No leader");
  else if (ready < members.length) setHealth("warn", `${ready} of ${members.length} ready · ${note}`);
  else setHealth("good", `Healthy · ${note}`);

  // With several shards, a heading comes before the members of each.
  const rows = shards.flatMap(shard => [...(cluster.shards ? [{ shard }] : []), ...shard.members.map(member => ({ shard, member }))]);
  reconcile($("members"), rows, ({ shard, member }) => `${shard.slots.first} ${member ? member.id || member.addr : ""}`,
    ({ member }) => !member ? element("li", "shard")
      : element("li", "", element("div", "row", element("span", ""), element("span", "")), element("p", "quiet"), element("p", "quiet")),
    (row, { shard, member }) => member ? showMember(row, member, shard, cluster.node) : setText(row, `Slots ${slotsOf(shard)} · ${describe(shard)}`));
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
