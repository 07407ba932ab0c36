// The list of boards and sorted sets.

import { escaped, get, Loop } from "./api.js";
import { $, element, number, reconcile, setName, setText } from "./dom.js";

const loop = new Loop();
let pages = 1, current = {}, onFirst = () => {};

async function load(signal) {
  const text = $("search").value, pattern = `*${text.replace(/[\\*?[\]]/g, "\\$&")}*`, found = new Map();
  let cursor = "0";
  for (let i = 0; i < pages && cursor; i++) {
    const page = await get(`boards?type=all&db=${current.db}&match=${encodeURIComponent(pattern)}&cursor=${cursor}`, signal);
    page.boards.forEach(board => found.set(escaped(board.name), board));
    cursor = page.cursor;
  }
  const boards = [...found.keys()].sort().map(key => found.get(key));
  reconcile($("keys"), boards, board => escaped(board.name),
    () => element("li", "", element("a", "", element("span", ""), element("span", "quiet"))),
    ({ firstChild: link }, board) => {
      link.href = `#${current.db}/${escaped(board.name)}`;
      link.ariaCurrent = escaped(board.name) === current.key;
      setName(link.firstChild, board.name);
      setText(link.lastChild, (board.type === "zset" ? "set · " : "") + number(board.total));
    });
  $("more-keys").hidden = !cursor;
  setText($("keys-notice"), boards.length ? "" : text ? "No name contains that." : "None in this database.");
  if (!current.key) onFirst(boards[0] && escaped(boards[0].name));
}

const refresh = () => loop.start(3000, load, error => setText($("keys-notice"), error.message));

// Without a key to show, chooseFirst is told of the first in the list, or of none.
export function show(place, chooseFirst) {
  [current, onFirst] = [place, chooseFirst];
  $("db").value = place.db;
  refresh();
}

export const stop = () => loop.stop();

for (let db = 0; db < 16; db++) $("db").add(new Option("db " + db, db));
$("db").onchange = () => location.hash = $("db").value + "/";
$("search").oninput = () => { pages = 1; refresh(); };
$("more-keys").onclick = () => { pages++; refresh(); };
