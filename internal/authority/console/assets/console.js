// Conveniences only: every page and form works without this script.
"use strict";

const one = (selector) => document.querySelector(selector);
const all = (selector) => [...document.querySelectorAll(selector)];

// Ages are reckoned by the authority's clock, since this machine's may be wrong.
let skew = Number(one("main").dataset.now) - Date.now();
const staleAfter = 120; // seconds

// As length in format.go.
function length(s) {
  if (s < 60) return `${Math.floor(s)} s`;
  if (s < 2 * 3600) return `${Math.floor(s / 60)} min`;
  if (s < 48 * 3600) return `${Math.floor(s / 3600)} h`;
  return `${Math.floor(s / 86400)} days`;
}

function showAges() {
  for (const time of all("time[data-age]")) {
    const s = (Date.now() + skew - Date.parse(time.dateTime)) / 1000;
    const text = s > -1 ? `${length(Math.abs(s))} ago` : `in ${length(-s)}`;
    if (time.textContent !== text) time.textContent = text;
    time.closest(".asof")?.classList.toggle("stale", s > staleAfter);
  }
}

// The first page keeps itself current, as does one that waits for a figure. If that
// fails, the ages go on growing. Nothing is replaced under someone who is using it.
let refreshed = Date.now(), refreshing = false;
const inUse = () => one("main :focus, main details.action[open]") || !getSelection().isCollapsed;

async function refresh() {
  const interval = one("[data-updating]") ? 500 : one("[data-live]") ? 10000 : Infinity;
  if (refreshing || document.hidden || inUse() || Date.now() - refreshed < interval) return;
  refreshing = true;
  try {
    const answer = await fetch(location.href, { signal: AbortSignal.timeout(30000) });
    if (answer.redirected) return location.reload(); // the sign-in has ended
    const main = new DOMParser().parseFromString(await answer.text(), "text/html").querySelector("main");
    if (answer.ok && !inUse()) {
      skew = Number(main.dataset.now) - Date.now();
      one("main").replaceChildren(...main.childNodes);
    }
  } catch {
    // The authority is away. Try again later.
  } finally {
    refreshed = Date.now();
    refreshing = false;
  }
}

setInterval(() => { showAges(); refresh(); }, 1000);

function moveRow(by) {
  const rows = all("main tbody tr, main .concerns li").filter((row) => row.querySelector("a"));
  const at = rows.findIndex((row) => row.contains(document.activeElement));
  rows[Math.max(at + by, 0)]?.querySelector("a").focus();
}

let lastKey = "";
addEventListener("keydown", (event) => {
  const previous = lastKey;
  lastKey = "";
  if (event.key === "Escape") {
    const action = event.target.closest("details.action[open]");
    if (action) action.open = false;
    return action ? action.querySelector("summary").focus() : event.target.blur();
  }
  if (event.ctrlKey || event.metaKey || event.altKey || event.target.matches("input, select, textarea") || !one(".top")) return;
  if (previous === "g") all("[data-go]").find((link) => link.dataset.go === event.key)?.click();
  else if (event.key === "/") one("#q") ? one("#q").select() : location.assign("/vehicles#q");
  else if (event.key === "j") moveRow(1);
  else if (event.key === "k") moveRow(-1);
  else return void (lastKey = event.key);
  event.preventDefault();
});
if (location.hash === "#q") one("#q")?.focus();

// Going back through the history keeps what was typed into the form.
one("[data-back]")?.addEventListener("click", (event) => {
  if (document.referrer && history.length > 1) {
    event.preventDefault();
    history.back();
  }
});

for (const button of all("[data-copy], [data-save]")) {
  button.hidden = false;
  button.addEventListener("click", async () => {
    const box = one("#secret");
    if (button.dataset.save) {
      const link = document.createElement("a");
      link.href = URL.createObjectURL(new Blob([box.value], { type: "text/csv" }));
      link.download = button.dataset.save;
      return link.click();
    }
    box.select();
    await navigator.clipboard.writeText(box.value);
    button.textContent = "Copied";
  });
}

// The demo's address has its secret after the #, which a browser sends to no one.
const signIn = one("form[data-secret-in-address]");
if (signIn && location.hash) {
  signIn.secret.value = location.hash.slice(1);
  history.replaceState(null, "", location.pathname);
  signIn.submit();
}
