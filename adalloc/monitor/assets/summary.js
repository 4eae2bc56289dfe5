// The top of the page: the headline, warnings and tiles, from the `digest` of status.js.

const FEWEST_FOR_RATIO = 2000; // events; with fewer, the ratio is mostly chance

function banner(id, text) {
  write(byId(id), text);
  byId(id).hidden = !text;
}

function tile(id, figure, note) {
  write(byId(id).firstChild, figure);
  write(byId(id).lastChild, note);
}

function headline() {
  const { running, off_pace: off } = digest;
  if (!digest.campaigns) return "No campaigns are loaded";
  if (digest.troubles.length) return "Serving is in trouble";
  const severe = digest.findings.find((each) => each.is_severe);
  if (severe) return `${percent(severe.share)} of the latest events went unserved`;
  if (!digest.time) return "Waiting for the first event";
  if (!running) return "No campaign is running";
  if (!off) return "Every running campaign is on pace";
  const noun = running === 1 ? "campaign" : "campaigns";
  return `${whole(off)} of ${whole(running)} running ${noun} ${off === 1 ? "is" : "are"} off pace`;
}

function caution() {
  if (!digest.campaigns) return "Load them with: adalloc campaigns load FILE";
  if (digest.quiet_seconds) return `No event has been decided for ${duration(digest.quiet_seconds)}, so these figures stand still.`;
  if (digest.notices?.silent) return "Notices have stopped for some campaigns, which are slowed down.";
  if (digest.plan_age_seconds === null) {
    return "There is no plan, so nothing is forecast. Start the trainer: adalloc train";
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
  const troubles = digest.campaigns ? digest.troubles : [];
  banner("trouble", digest.halted ? `Serving is halted: ${digest.halted}` : troubles.join(" "));
  document.body.classList.toggle("unwell", !byId("trouble").hidden);
  document.body.classList.toggle("quiet", byId("trouble").hidden && digest.quiet_seconds !== null);
  banner("findings", digest.findings.map((each) => `${each.found}. To mend it, ${each.remedy}.`).join("\n"));
  banner("caution", caution());
  byId("spend").parentElement.hidden = digest.time && !digest.spend_micros && !digest.planned_micros;
  tile("spend", money(digest.spend_micros), `against ${money(digest.planned_micros)} planned by now`);
  if (ratio !== null && digest.events < FEWEST_FOR_RATIO) {
    tile("ratio", "–", `too early to tell: it takes ${whole(FEWEST_FOR_RATIO)} events`);
  } else tile("ratio", ratio === null ? "–" : exactPercent(ratio), `${money(digest.value_micros)} of value today`);
  tile("revenue", money(digest.revenue_micros), `from ${whole(digest.impressions)} impressions`);
  const { notices } = digest;
  byId("held").parentElement.hidden = !notices;
  if (notices) {
    const note = `until ads are seen or clicked; ${whole(notices.clicks)} click${notices.clicks === 1 ? "" : "s"} today, ${money(notices.unbilled_micros)} unbilled`;
    tile("held", money(notices.held_micros), note);
  }
  tile("fill", digest.fill === null ? "–" : exactPercent(digest.fill), "of today's events");
  const reasons = Object.entries(digest.unserved).sort(([, a], [, b]) => b - a);
  const listed = reasons.map(([reason, events]) => `${whole(events)} ${reason.replaceAll("_", " ")}`);
  banner("unserved", listed.length ? `Unserved today: ${listed.join(" · ")}` : "");
  const speed = rate === null ? "–" : rate > 0 && rate < 10 ? rate.toFixed(1) : whole(rate);
  tile("rate", speed, `${whole(digest.events)} today`);
  if (age === null) tile("plan", "–", "no plan yet");
  else {
    const error = `forecast error ${percent(digest.forecast_error)}`;
    tile("plan", duration(age + (digest.quiet_seconds ?? 0)), `plan ${digest.plan_version}, drift ${digest.drift.toFixed(2)}, ${error}`);
  }
  for (const button of byId("filters").children) {
    write(button.lastChild, whole(count(button.value)));
    button.hidden = !count(button.value) && button.value !== filter && button.value !== "all";
    button.setAttribute("aria-pressed", button.value === filter);
  }
}
