// One board: its standings, a member's neighbours, and the histogram.

import { escaped, events, get, Loop, Problem } from "./api.js";
import { $, element, number, reconcile, setName, setText } from "./dom.js";
import { offer } from "./moderate.js";

const pageSize = 15;
const loops = { standings: new Loop(), facts: new Loop(), lookup: new Loop() };
const calm = matchMedia("(prefers-reduced-motion: reduce)");
let place, offset = 0, total = 0, chosen, writable = false;
let period = "", group = ""; // empty for the current period, and for everybody

const url = (route, query = "") => `boards/${place.key}${route}?db=${place.db}${query}`;
const scope = () => (period && `&number=${period}`) + (group && `&group=${escaped(group)}`);
const when = millis => new Date(millis).toLocaleString([], { dateStyle: "medium", timeStyle: "short" });

function newRow(entry) {
  const button = element("button", "");
  button.onclick = () => {
    $("member").value = button.title;
    lookUp(escaped(entry.member));
  };
  return element("tr", "", element("td", ""), element("td", "", button, element("p", "quiet")), element("td", "when"), element("td", ""));
}

function updateRow(row, entry) {
  const [rank, { firstChild: member, lastChild: meta }, at, score] = row.children;
  setText(rank, number(entry.rank));
  setName(member, entry.member);
  const groups = entry.groups?.filter(name => typeof name === "string").join(", ");
  const note = groups && typeof (entry.meta ?? "") === "string" ? [groups, entry.meta].filter(Boolean).join(" · ") : entry.meta;
  setName(meta, note ?? "").hidden = note === null;
  setText(at, entry.at ? when(entry.at) : "");
  setText(score, number(entry.score));
  row.classList.toggle("podium", entry.rank <= 3);
  row.classList.toggle("chosen", row.dataset.key === chosen);
}

// Rows slide from where they were to where they now belong.
function showRows(body, entries) {
  const before = new Map([...body.children].map(row => [row, row.offsetTop]));
  reconcile(body, entries, entry => escaped(entry.member), newRow, updateRow);
  for (const row of calm.matches ? [] : body.children) {
    const distance = (before.get(row) ?? row.offsetTop) - row.offsetTop;
    row.style.zIndex = distance > 0 ? 1 : ""; // one that climbs passes in front
    if (distance) row.animate({ transform: [`translateY(${distance}px)`, "none"] }, { duration: 180, easing: "ease-out" });
  }
}

function showStandings(standings) {
  const { entries } = standings;
  total = standings.total;
  showRows($("entries"), entries);
  $("live").hidden = period !== "";
  $("entries-notice").classList.remove("error");
  setText($("entries-notice"), entries.length ? "" : total ? "Nobody is this far down." : scope() ? "Nobody is here." : "Nobody is on this board.");
  setText($("range"), entries.length ? `${number(offset + 1)}–${number(offset + entries.length)} of ${number(total)}` : "");
  $("first").ariaDisabled = $("previous").ariaDisabled = offset === 0;
  $("next").ariaDisabled = offset + pageSize >= total;
}

function showProblem(error) {
  $("live").hidden = true;
  $("entries-notice").classList.add("error");
  setText($("entries-notice"), error.message);
}

function turnTo(newOffset) {
  offset = Math.max(newOffset, 0);
  loops.standings.start(1000, async signal => {
    if (offset > 0 || period) return showStandings(await get(url("/top", `&count=${pageSize}&offset=${offset}${scope()}`), signal));
    for await (const { name, data } of events(url("/stream", `&count=${pageSize}${scope()}`), signal)) {
      signal.throwIfAborted();
      if (name === "top") showStandings(data);
      if (name === "problem") showProblem(new Problem(data));
    }
  }, showProblem);
}

function describe(board) {
  if (board.type === "zset") return "Sorted set · highest first";
  return [
    board.order === "desc" ? "Highest first" : "Lowest first",
    { best: "best score counts", latest: "latest score counts", sum: "scores add up" }[board.keep],
    `${board.ranks} ranks`,
    board.cap && `keeps ${number(board.cap)}`,
    board.reset && `resets ${when(board.period_end)}`,
    board.lifetime && `entries last ${number(board.lifetime)} s`,
  ].filter(Boolean).join(" · ");
}

function showHistogram(buckets) {
  const most = Math.max(...buckets.map(bucket => bucket.count)), rounded = value => number(Number(value.toPrecision(6)));
  reconcile($("histogram"), [...buckets.entries()], ([i]) => String(i), () => element("div", ""), (bar, [, { from, to, count }]) => {
    bar.role = "listitem";
    bar.title = bar.ariaLabel = `${rounded(from)} to ${rounded(to)}: ${number(count)}`;
    bar.style.height = count ? `max(2px, ${100 * count / most}%)` : "0";
  });
  setText($("lowest"), buckets.length ? rounded(buckets[0].from) : "No scores yet");
  setText($("highest"), buckets.length ? rounded(buckets.at(-1).to) : "");
}

function showPeriods(periods) {
  const options = periods.map((p, i) => i ? [String(p.number), `Period ${p.number} · ended ${when(p.end)} · ${number(p.total)}`] : ["", "Current period"]);
  reconcile($("period"), options, ([value]) => value, () => element("option", ""), (option, [value, text]) => {
    option.value = value;
    setText(option, text);
  });
  $("period").value = period;
}

async function loadFacts(signal) {
  const board = await get(url(""), signal);
  setName($("board-name"), board.name);
  setText($("rules"), describe(board));
  $("scope").hidden = board.type !== "board";
  writable = board.type === "board" && !(await get("session", signal)).read_only;
  if (board.type === "board") showPeriods((await get(url("/periods"), signal)).periods);
  showHistogram((await get(url("/histogram", "&buckets=28" + scope()), signal)).buckets);
}

function clearLookup(notice) {
  $("neighbours").replaceChildren();
  offer();
  setText($("lookup-notice"), notice);
}

// Lists the names that contain a text, once: it may take a pass over the whole board.
function search(text) {
  loops.lookup.start(0, async signal => {
    const { entries } = await get(url("/search", `&text=${text}&count=10${scope()}`), signal);
    loops.lookup.stop();
    clearLookup(entries.length ? "Nobody has exactly that name. These contain it:" : "Nobody of that name is on this board.");
    showRows($("neighbours"), entries);
  }, error => {
    loops.lookup.stop();
    clearLookup(error.message);
  });
}

function lookUp(member) {
  chosen = member;
  for (const row of $("entries").children) row.classList.toggle("chosen", row.dataset.key === chosen);
  loops.lookup.start(1000, async signal => {
    const [entry, { entries }] = await Promise.all([
      get(url("/rank", `&member=${member}${scope()}`), signal), get(url("/around", `&member=${member}&radius=2${scope()}`), signal)]);
    setText($("lookup-notice"), `Rank ${number(entry.rank)} of ${number(entry.total)} · percentile ${number(Math.floor(entry.percentile * 10) / 10)}`);
    showRows($("neighbours"), entries);
    const { member: name, score, subscore } = entry;
    offer(writable && { name, score, subscore, query: `&member=${member}`, current: !period, url });
  }, error => error.missing ? search(member) : clearLookup(error.message));
}

export function show(newPlace) {
  [place, period, group, writable] = [newPlace, "", $("group").value = "", false];
  $("scope").hidden = true;
  $("confirm").close();
  load();
}

function load() {
  stop();
  chosen = undefined;
  $("standings").hidden = $("details").hidden = !place.key;
  for (const id of ["entries", "board-name", "rules", "range", "histogram"]) $(id).replaceChildren();
  $("member").value = "";
  clearLookup("Type a name, or choose one in the table.");
  if (!place.key) return;
  turnTo(0);
  loops.facts.start(2000, loadFacts, error => {
    if (!error.missing) return; // the standings say what is wrong
    setText($("rules"), "There is no such board.");
    showHistogram([]);
  });
}

export const stop = () => Object.values(loops).forEach(loop => loop.stop());

$("scope").onsubmit = $("period").onchange = event => {
  event.preventDefault();
  [period, group] = [$("period").value, $("group").value.toWellFormed()];
  load();
};
$("first").onclick = () => turnTo(0);
$("previous").onclick = () => turnTo(offset - pageSize);
$("next").onclick = () => offset + pageSize < total && turnTo(offset + pageSize);
$("lookup").onsubmit = event => {
  event.preventDefault();
  lookUp(escaped($("member").value.toWellFormed()));
};
