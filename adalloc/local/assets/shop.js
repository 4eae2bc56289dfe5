// The catalogue and the search are the shop's own. adalloc sees only the ids of what was found.
let catalogue = [];
const titleOf = (product) => `${product.id.replaceAll("-", " ")} · ${product.price.toFixed(2)}`;

function search() {
  const keyword = byId("words").value.trim().toLowerCase();
  const found = catalogue.filter((each) => keyword.split(/\s+/).every((word) => each.id.includes(word)));
  byId("results").textContent = found.map(titleOf).join(", ") || "Nothing was found.";
  askForAds({ slots: 3, user, attrs: { keyword }, products: found.map((each) => each.id) }, drawProduct);
}

function drawProduct(decision, link, caption, buy) {
  const at = catalogue.findIndex((each) => each.id === decision.product);
  link.textContent = titleOf(catalogue[at]);
  link.style.setProperty("--hue", 47 * at);
  link.onclick = () => { buy.hidden = false; };
  // A real shop reports its purchases from its server.
  buy.onclick = async () => {
    const items = [{ product: decision.product, price: catalogue[at].price }];
    try {
      await post("/v1/purchases", { id: crypto.randomUUID(), user, items });
      caption.textContent += " · bought";
    } catch (error) {
      byId("trouble").textContent = `Not bought: ${error.message}`;
    }
  };
}

byId("search").onsubmit = (event) => {
  event.preventDefault();
  search();
};
fetch("catalogue.json").then(async (reply) => {
  catalogue = await reply.json();
  const aisles = new Set(catalogue.map((each) => each.aisle));
  byId("aisles").replaceChildren(...[...aisles].map((each) => new Option(each)));
  search();
});
