// What both pages need: ask for decisions, draw each winner, and report what is seen and clicked.
const byId = (id) => document.getElementById(id);
const user = crypto.randomUUID();

async function post(path, body) {
  const reply = await fetch(path, { method: "POST", body: JSON.stringify(body) });
  if (!reply.ok) throw new Error((await reply.json()).error);
  return reply;
}

// `draw` fills in a slot that has a winner.
async function askForAds(request, draw) {
  byId("request").textContent = `POST /v1/decisions\n${JSON.stringify(request)}`;
  try {
    const answer = await (await post("/v1/decisions", request)).json();
    byId("answer").textContent = JSON.stringify(answer, null, 2);
    byId("slots").replaceChildren(...answer.decisions.map((each) => slotFor(each, draw)));
    byId("trouble").textContent = "";
  } catch (error) {
    byId("trouble").textContent = `No ads: ${error.message}`;
  }
}

function slotFor(decision, draw) {
  const slot = byId("ad").content.firstElementChild.cloneNode(true);
  const [link, caption] = slot.children;
  if (!decision.campaign) {
    link.textContent = "No ad";
    caption.textContent = decision.reason;
    return slot;
  }
  draw(decision, ...slot.children);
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
