// Draws the digest of page.py. Users' text reaches the page only as textContent.

const PAGE = 50;
const PATIENCE_MS = 10_000;
const LABELS = {
  behind: "Behind",
  spent_early: "Spent early",
  ahead: "Ahead",
  serving: "On pace",
  spent: "Complete",
  paused: "Paused",
  scheduled: "Not started",
  ended: "Ended",
};
const FILTERS = {
  all: { label: "All", verdicts: Object.keys(LABELS) },
  behind: { label: "Behind", verdicts: ["behind"] },
  spent_early: { label: "Spent early", verdicts: ["spent_early"] },
  ahead: { label: "Ahead", verdicts: ["ahead"] },
  on_pace: { label: "On pace", verdicts: ["serving", "spent"] },
  idle: { label: "Not running", verdicts: ["paused", "scheduled", "ended"] },
};

const byId = (id) => document.getElementById(id);
const formatter = (digits) =>
  new Intl.NumberFormat("en-US", { minimumFractionDigits: digits, maximumFractionDigits: digits });
const whole = formatter(0).format;
const cents = formatter(2).format;
const money = (micros) => cents(micros / 1e6);
const percent = (share) => `${whole(100 * share)}%`;

// The search and the filter live in the address, so that a reload or a shared link keeps them.
const address = new URLSearchParams(location.hash.slice(1));
const search = byId("search");
search.value = address.get("q") ?? "";
let filter = Object.hasOwn(FILTERS, address.get("show")) ? address.get("show") : "all";
let shown = PAGE;
let digest = JSON.parse(byId("digest").textContent);
let timer = null;
let asking = false;

const query = () => search.value.trim().toLowerCase();
const count = (name) => FILTERS[name].verdicts.reduce((n, v) => n + (digest.verdicts[v] ?? 0), 0);
const wantsAll = () => query() !== "" || filter !== "all" || shown > PAGE;
const lacksRows = () => digest !== null && wantsAll() && digest.rows.length < digest.campaigns;

function write(element, text) {
  if (element.textContent !== text) element.textContent = text; // or a selection would be lost
}

function banner(id, text) {
  write(byId(id), text);
  byId(id).hidden = !text;
}

function tile(id, figure, note) {
  write(byId(id).firstChild, figure);
  write(byId(id).lastChild, note);
}

function duration(seconds) {
  if (seconds < 60) return `${Math.floor(seconds)} s`;
  return seconds < 7200 ? `${Math.floor(seconds / 60)} min` : `${Math.floor(seconds / 3600)} h`;
}

function headline() {
  const off = count("behind") + count("spent_early") + count("ahead");
  const running = off + count("on_pace");
  if (!digest.campaigns) return "No campaigns are loaded";
  if (!digest.time) return "Waiting for the first event";
  if (!running) return "No campaign is running";
  if (!off) return "Every running campaign is on pace";
  const noun = running === 1 ? "campaign" : "campaigns";
  return `${whole(off)} of ${whole(running)} running ${noun} ${off === 1 ? "is" : "are"} off pace`;
}

function caution() {
  if (!digest.campaigns) return "Load them with: adalloc campaigns load FILE";
  if (digest.plan_age_seconds === null) {
    return "There is no plan, so nothing paces the campaigns. Start the trainer: adalloc train";
  }
  if (digest.plan_age_seconds > 3600) return "The plan is over an hour old. Is the trainer running?";
  if (digest.fallback_weight < 0.5) return "";
  return "Traffic is unlike the forecast, so the plan counts for less and projections are rough.";
}

function drawSummary() {
  const { time, ratio, events_per_second: rate, plan_age_seconds: age } = digest;
  write(byId("clock"), time ? `${time.slice(0, 10)} ${time.slice(11, 16)} UTC` : "No event yet");
  write(byId("headline"), headline());
  document.title = `${headline()} · adalloc`;
  banner("trouble", digest.halted ? `Serving is halted: ${digest.halted}` : "");
  banner("caution", caution());
  tile("spend", money(digest.spend_micros), `against ${money(digest.planned_micros)} planned by now`);
  // Rounded down, so that "at least" stays true.
  const floor = ratio === null ? "–" : `${(Math.floor(ratio * 1000) / 10).toFixed(1)}%`;
  tile("ratio", floor, `${money(digest.value_micros)} earned today`);
  const speed = rate === null ? "–" : rate > 0 && rate < 10 ? rate.toFixed(1) : whole(rate);
  tile("rate", speed, `${whole(digest.events)} today`);
  if (age === null) tile("plan", "–", "no plan yet");
  else tile("plan", duration(age), `plan ${digest.plan_version}, drift ${digest.drift.toFixed(2)}`);
  for (const button of byId("filters").children) {
    write(button.lastChild, whole(count(button.value)));
    button.hidden = !count(button.value) && button.value !== filter && button.value !== "all";
    button.setAttribute("aria-pressed", button.value === filter);
  }
}

function drawRow(row, fields) {
  const [id, advertiser, pacing, verdict, why, inImpressions, done, goal, elapsed, projected, name] = fields;
  const part = (selector) => row.querySelector(selector);
  const place = (share) => `${100 * Math.min(share, 1)}%`;
  const amount = inImpressions ? whole : money;
  const running = !FILTERS.idle.verdicts.includes(verdict);
  const paced = running && pacing === "even";
  row.className = verdict;
  write(part("bdi"), id);
  write(part(".alias"), name ?? "");
  write(part("small"), [advertiser, pacing !== "even" && `${pacing} pacing`].filter(Boolean).join(" · "));
  write(part(".badge"), verdict === "serving" && goal === null ? "No limit" : LABELS[verdict]);
  write(part(".why"), why);
  write(part("data"), amount(done));
  write(part(".amount span"), goal === null ? "" : `of ${amount(goal)}${inImpressions ? " impr." : ""}`);
  write(part(".end"), running && goal ? percent(projected) : "");
  part(".bar").hidden = !goal;
  if (!goal) return;
  const planned = paced ? `, ${percent(elapsed)} planned by now` : "";
  part(".bar").title = `${percent(done / goal)} delivered${planned}`;
  part(".done").style.width = place(done / goal);
  part(".projected").style.width = place(projected);
  part(".planned").style.left = place(elapsed);
  part(".planned").hidden = !paced;
}

function drawRows() {
  const text = query();
  const named = (name) => name !== null && name.toLowerCase().includes(text);
  const found = digest.rows.filter(
    ([id, advertiser, , verdict, , , , , , , name]) =>
      FILTERS[filter].verdicts.includes(verdict) && (named(id) || named(name) || named(advertiser)),
  );
  const visible = found.slice(0, shown);
  const body = byId("rows");
  while (body.rows.length > visible.length) body.deleteRow(-1);
  while (body.rows.length < visible.length) {
    body.append(byId("row").content.firstElementChild.cloneNode(true));
  }
  visible.forEach((fields, at) => drawRow(body.rows[at], fields));
  const total = text ? found.length : count(filter);
  const tally = total ? `${whole(visible.length)} of ${whole(total)}, worst first` : "No campaign matches";
  write(byId("count"), lacksRows() ? "Searching" : tally);
  byId("more").hidden = visible.length >= total;
}

function draw() {
  document.querySelector("main").hidden = false;
  drawSummary();
  drawRows();
}

async function ask(path) {
  const reply = await fetch(path, { signal: AbortSignal.timeout(PATIENCE_MS) }).catch(() => null);
  if (reply === null) throw new Error("adalloc does not answer");
  if (!reply.ok) throw new Error((await reply.text()).trim());
  return reply.json();
}

async function refresh() {
  if (asking || document.hidden) return;
  asking = true;
  clearTimeout(timer);
  let failed = false;
  try {
    digest = await ask(wantsAll() ? "page/all.json" : "page/first.json");
    draw();
  } catch (error) {
    failed = true;
    banner("trouble", `Not up to date: ${error.message}. Trying again.`);
  }
  document.body.classList.toggle("stale", failed);
  asking = false;
  schedule(failed);
}

// A second between refreshes, and a second more for every 2,000 campaigns.
function schedule(failed = false) {
  const atOnce = !failed && (digest === null || lacksRows());
  timer = setTimeout(refresh, atOnce ? 0 : 1000 + Math.min((digest?.campaigns ?? 0) / 2, 9000));
}

function choose(rows) {
  shown = rows;
  const chosen = new URLSearchParams();
  if (search.value) chosen.set("q", search.value);
  if (filter !== "all") chosen.set("show", filter);
  history.replaceState(null, "", `#${chosen}`);
  if (!document.body.classList.contains("stale")) drawSummary();
  drawRows();
  if (lacksRows()) refresh();
}

for (const [name, { label }] of Object.entries(FILTERS)) {
  const button = Object.assign(document.createElement("button"), { value: name, className: name });
  button.append(label, document.createElement("b"));
  button.addEventListener("click", () => {
    filter = name;
    choose(PAGE);
  });
  byId("filters").append(button);
}
search.addEventListener("input", () => choose(PAGE));
byId("more").addEventListener("click", () => choose(shown + 2 * PAGE));
document.addEventListener("visibilitychange", refresh);
if (digest !== null) draw();
schedule();
