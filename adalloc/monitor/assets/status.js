// Draws the digest of page.py, and keeps it fresh. It is joined to the other scripts, as the last.

const PAGE = 50;
const PATIENCE_MS = 10_000;
const UNITS = { money: "", impressions: " impr.", clicks: " clicks" };
const FILTERS = {
  all: { label: "All", verdicts: ["short", "behind", "spent_early", "ahead", "serving", "spent", "paused", "scheduled", "ended"] },
  short: { label: "Will end short", verdicts: ["short"] },
  behind: { label: "Behind", verdicts: ["behind"] },
  spent_early: { label: "Spent early", verdicts: ["spent_early"] },
  ahead: { label: "Ahead", verdicts: ["ahead"] },
  on_pace: { label: "On pace", verdicts: ["serving", "spent"] },
  idle: { label: "Not running", verdicts: ["paused", "scheduled", "ended"] },
};

// The search, the filter and the chart live in the address, so that a reload or a shared link keeps them.
const search = byId("search");
let filter, opened; // `opened` is the campaign whose chart is shown
let shown = PAGE;
let digest = JSON.parse(byId("digest").textContent);
const chartRow = byId("chart").content.firstElementChild;
let timer = null;
let asking = false;

const query = () => search.value.trim().toLowerCase();
const count = (name) => FILTERS[name].verdicts.reduce((n, v) => n + (digest.verdicts[v] ?? 0), 0);
const wantsAll = () => query() !== "" || filter !== "all" || shown > PAGE;
const lacksRows = () => digest !== null && wantsAll() && digest.rows.length < digest.campaigns;

function readAddress() {
  const address = new URLSearchParams(location.hash.slice(1));
  search.value = address.get("q") ?? "";
  filter = Object.hasOwn(FILTERS, address.get("show")) ? address.get("show") : "all";
  open(address.get("open"));
}

function open(id) {
  opened = id;
  for (const part of chartRow.querySelectorAll("td > *")) part.replaceChildren();
}

function drawRow(row, fields) {
  const [id, advertiser, pacing, verdict, why, unit, done, goal, elapsed, projected, name, showRate] = fields;
  const [flightDelivered, flightProjected, figures, noGoal] = fields.slice(12);
  const part = (selector) => row.querySelector(selector);
  const place = (share) => `${100 * Math.min(share, 1)}%`;
  const amount = unit === "money" ? money : whole;
  const running = !FILTERS.idle.verdicts.includes(verdict);
  const paced = running && pacing === "even";
  row.className = verdict;
  part("button").value = id;
  part("button").ariaExpanded = id === opened;
  write(part(".flight data"), flightDelivered === null ? "" : percent(flightDelivered));
  write(part(".flight span"), flightProjected === null ? "" : `→ ${exactPercent(flightProjected)}`);
  write(part("bdi"), id);
  write(part(".alias"), name ?? "");
  const shownShare = showRate !== null && `${percent(showRate)} shown`;
  write(part(".name small"), [advertiser, pacing !== "even" && `${pacing} pacing`, shownShare].filter(Boolean).join(" · "));
  write(part(".badge"), verdict === "serving" && goal === null ? "No limit" : digest.labels[verdict]);
  write(part(".why"), why);
  write(part(".amount data"), noGoal || amount(done));
  write(part(".amount small"), figures);
  write(part(".amount span"), goal === null || noGoal ? "" : `of ${amount(goal)}${UNITS[unit]}`);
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
  chartRow.remove();
  while (body.rows.length > visible.length) body.deleteRow(-1);
  while (body.rows.length < visible.length) {
    body.append(byId("row").content.firstElementChild.cloneNode(true));
  }
  visible.forEach((fields, at) => drawRow(body.rows[at], fields));
  const above = body.rows[visible.findIndex(([id]) => id === opened)];
  above?.after(chartRow);
  chartRow.className = `chart ${above?.className}`;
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

async function refreshChart() {
  const id = opened;
  if (!document.contains(chartRow)) return;
  try {
    const chart = await ask(`page/chart.json?${encodeURIComponent(id)}`);
    if (id !== opened) return;
    chartRow.querySelector(".drawing").innerHTML = chart.svg; // it holds no user's text
    write(chartRow.querySelector(".caption"), chart.caption);
    write(chartRow.querySelector(".flight-so-far"), chart.so_far);
  } catch (error) {
    write(chartRow.querySelector(".caption"), `No chart: ${error.message}.`);
  }
}

async function refresh() {
  if (asking || document.hidden) return;
  asking = true;
  clearTimeout(timer);
  let failed = false;
  try {
    digest = await ask(wantsAll() ? "page/all.json" : "page/first.json");
    draw();
    await refreshChart();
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
  if (opened !== null) chosen.set("open", opened);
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
search.addEventListener("input", () => {
  filter = "all"; // whoever types a name wants that campaign, whatever its pace
  choose(PAGE);
});
addEventListener("hashchange", () => {
  readAddress();
  if (digest === null) return;
  choose(PAGE);
  refreshChart();
});
byId("rows").addEventListener("click", ({ target }) => {
  const button = target.closest("tr")?.querySelector("button");
  if (!button || !getSelection().isCollapsed) return;
  open(button.value === opened ? null : button.value);
  choose(shown);
  refreshChart();
});
byId("more").addEventListener("click", () => choose(shown + 2 * PAGE));
document.addEventListener("visibilitychange", refresh);
readAddress();
if (digest !== null) draw();
refreshChart();
schedule();
