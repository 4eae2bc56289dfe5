// All that a page needs: ask for decisions, draw each creative, and report what is seen and clicked.
const byId = (id) => document.getElementById(id);
const user = crypto.randomUUID();

async function askForAds() {
  const request = { slots: 3, user, attrs: { page: "sample" } };
  byId("request").textContent = `POST /v1/decisions\n${JSON.stringify(request)}`;
  try {
    const reply = await fetch("/v1/decisions", { method: "POST", body: JSON.stringify(request) });
    const answer = await reply.json();
    if (!reply.ok) throw new Error(answer.error);
    byId("answer").textContent = JSON.stringify(answer, null, 2);
    byId("slots").replaceChildren(...answer.decisions.map(slotFor));
    byId("trouble").textContent = "";
  } catch (error) {
    byId("trouble").textContent = `No ads: ${error.message}`;
  }
}

function slotFor(decision) {
  const slot = byId("ad").content.firstElementChild.cloneNode(true);
  const [link, caption] = slot.children;
  if (!decision.campaign) {
    link.textContent = "No ad";
    caption.textContent = decision.reason;
    return slot;
  }
  link.textContent = decision.creative.headline;
  link.style.setProperty("--hue", decision.creative.hue);
  link.href = decision.click_url;
  caption.textContent = `${decision.campaign} pays ${decision.price_micros / 1e6} on the ${decision.billing}`;
  onceInView(link, async () => {
    const reply = await fetch(decision.impression_url, { method: "POST", keepalive: true });
    if (reply.ok) caption.textContent += " · seen";
  });
  return slot;
}

function onceInView(element, act) {
  const watcher = new IntersectionObserver((changes) => {
    if (changes.some((each) => each.intersectionRatio >= 0.5)) {
      watcher.disconnect();
      act();
    }
  }, { threshold: 0.5 });
  watcher.observe(element);
}

const statusPort = Number(new URLSearchParams(location.search).get("status"));
if (statusPort) Object.assign(byId("status"), { href: `//${location.hostname}:${statusPort}/`, hidden: false });
byId("again").onclick = askForAds;
askForAds();
