// Draws a `Chart` of chart.py as SVG.

const HEIGHT = 220;
const MARGIN = { top: 20, right: 8, bottom: 24, left: 8 };
const DAY_MS = 86_400_000;

function shape(name, attributes, text = "") {
  const element = document.createElementNS("http://www.w3.org/2000/svg", name);
  for (const [key, value] of Object.entries(attributes)) element.setAttribute(key, value);
  element.textContent = text;
  return element;
}

// The least of 1, 2 and 5 times a power of ten that is at least this.
function roundStep(least) {
  const power = 10 ** Math.floor(Math.log10(least));
  return [1, 2, 5, 10].map((each) => each * power).find((step) => step >= least);
}

function chartSvg(chart, width) {
  const points = [...chart.delivered, ...chart.projected, ...chart.even];
  const first = Math.min(...points.map(([time]) => time));
  const span = Math.max(Math.max(...points.map(([time]) => time)) - first, 1);
  const most = Math.max(...points.map(([, amount]) => amount), chart.unit === "money" ? 40_000 : 4);
  const x = (time) => MARGIN.left + ((time - first) / span) * (width - MARGIN.left - MARGIN.right);
  const y = (amount) => MARGIN.top + (1 - amount / most) * (HEIGHT - MARGIN.top - MARGIN.bottom);
  const path = (line) => line.map(([time, amount]) => `${x(time)},${y(amount)}`).join(" ");
  const amount = chart.unit === "money" ? money : whole;
  const svg = shape("svg", { viewBox: `0 0 ${width} ${HEIGHT}`, role: "img" });
  svg.ariaLabel = "Delivery against plan";

  for (let level = 0; level <= most; level += roundStep(most / 4)) {
    svg.append(shape("polyline", { class: "grid", points: path([[first, level], [first + span, level]]) }));
    if (level) svg.append(shape("text", { x: x(first), y: y(level) - 4 }, amount(level)));
  }
  const fields = span > 2 * DAY_MS ? { day: "numeric", month: "short" } : { timeStyle: "short" };
  const when = new Intl.DateTimeFormat("en-GB", { ...fields, timeZone: chart.zone }).format;
  const days = Math.round(span / DAY_MS);
  const step = span > 2 * DAY_MS ? DAY_MS * Math.ceil(days / (width / 90)) : span / 4;
  for (let time = first; time <= first + span; time += step) {
    const place = (time - first) / span;
    const anchor = place === 0 ? "start" : x(time) > width - 30 ? "end" : "middle";
    svg.append(shape("text", { x: x(time), y: HEIGHT - 6, "text-anchor": anchor }, when(time)));
  }

  const [now, done] = chart.delivered.at(-1);
  const floor = [[now, 0], [chart.delivered[0][0], 0]];
  svg.append(shape("polygon", { class: "area", points: path([...chart.delivered, ...floor]) }));
  for (const name of ["even", "projected", "delivered"]) {
    svg.append(shape("polyline", { class: name, points: path(chart[name]) }));
  }
  svg.append(shape("circle", { cx: x(now), cy: y(done), r: 3.5 }));
  return svg;
}

function chartCaption(chart) {
  const amount = chart.unit === "money" ? money : whole;
  const noun = chart.unit === "money" ? "" : ` ${chart.unit}`;
  const of = chart.goal === null ? "" : ` of ${amount(chart.goal)}`;
  const soFar = `${amount(chart.delivered.at(-1)[1])}${of}${noun} delivered`;
  if (!chart.projected.length) return `${soFar}.`;
  const [end, reached] = chart.projected.at(-1);
  const day = new Intl.DateTimeFormat("en-GB", { dateStyle: "medium", timeZone: chart.zone });
  const expected = `${soFar}, and ${amount(reached)} expected by the end of ${day.format(end - 1)}.`;
  if (chart.range === null) return expected;
  const [low, high] = chart.range.map((share) => amount(Math.round(share * chart.goal)));
  const range = low === high ? "" : ` It will likely end between ${low} and ${high}.`;
  return `${expected}${range} Its chance of finishing is ${percent(chart.chance)}.`;
}

function drawChart(row, chart) {
  const plot = row.querySelector(".plot");
  plot.replaceChildren(chartSvg(chart, plot.clientWidth));
  write(row.querySelector(".caption"), chartCaption(chart));
}
