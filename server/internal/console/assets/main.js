// Signing in, the theme, and which board the address names: #DATABASE/KEY.

import { session } from "./api.js";
import * as board from "./board.js";
import * as cluster from "./cluster.js";
import { $, setText } from "./dom.js";
import * as keys from "./keys.js";

function route() {
  if ($("app").hidden) return;
  const [, db = "0", key = ""] = location.hash.match(/^#(\d|1[0-5])\/([\w%.!~*'()-]*)$/) ?? [];
  $("welcome").hidden = true;
  board.show({ db, key });
  keys.show({ db, key }, first => first ? location.replace(`#${db}/${first}`) : $("welcome").hidden = false);
}

function start() {
  cluster.start(() => {
    if (!$("app").hidden) return;
    [$("app").hidden, $("sign-in").hidden, $("sign-out").hidden] = [false, true, !session.password];
    route();
  });
}

function signOut(message) {
  for (const part of [cluster, keys, board]) part.stop();
  session.password = $("password").value = "";
  [$("app").hidden, $("sign-in").hidden, $("sign-out").hidden] = [true, false, true];
  setText($("sign-in-error"), message);
  $("password").focus();
}

const systemIsDark = matchMedia("(prefers-color-scheme: dark)");
const isDark = () => (localStorage.theme ?? (systemIsDark.matches ? "dark" : "light")) === "dark";

function applyTheme() {
  document.documentElement.dataset.theme = isDark() ? "dark" : "light";
  setText($("theme"), isDark() ? "Light" : "Dark");
}

session.onRefused = () => signOut(session.password ? "That password is not right." : "");
$("sign-out").onclick = () => signOut("");
$("sign-in").onsubmit = event => {
  event.preventDefault();
  session.password = $("password").value;
  start();
};
$("theme").onclick = () => {
  localStorage.theme = isDark() ? "light" : "dark";
  applyTheme();
};
systemIsDark.onchange = applyTheme;
addEventListener("hashchange", route);
addEventListener("keydown", event => {
  if (event.key !== "/" || event.target.matches("input")) return;
  event.preventDefault();
  $("search").focus();
});

applyTheme();
start();
