function drawCreative(decision, link) {
  link.textContent = decision.creative.headline;
  link.style.setProperty("--hue", decision.creative.hue);
}

const ask = () => askForAds({ slots: 3, user, attrs: { page: "sample" } }, drawCreative);
byId("again").onclick = ask;
ask();
