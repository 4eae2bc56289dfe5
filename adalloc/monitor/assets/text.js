// Figures as text. Users' text reaches the page only as textContent.

const byId = (id) => document.getElementById(id);
const formatter = (digits) =>
  new Intl.NumberFormat("en-US", { minimumFractionDigits: digits, maximumFractionDigits: digits });
const whole = formatter(0).format;
const cents = formatter(2).format;
const money = (micros) => cents(micros / 1e6);
const percent = (share) => `${whole(100 * share)}%`;
// Rounded down, so that "at least" stays true and what falls short never reads 100%.
const exactPercent = (share) => `${(Math.floor(share * 1000 + 1e-6) / 10).toFixed(1)}%`;

function write(element, text) {
  if (element.textContent !== text) element.textContent = text; // or a selection would be lost
}

function duration(seconds) {
  if (seconds < 60) return `${Math.floor(seconds)} s`;
  return seconds < 7200 ? `${Math.floor(seconds / 60)} min` : `${Math.floor(seconds / 3600)} h`;
}
