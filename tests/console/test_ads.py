"""A campaign's ads, products and bids in the console."""

from adalloc.ledger.redis.campaigns import make_edit, read_document
from adalloc.model.campaign import Campaign
from adalloc.model.edits import with_product_status

AD, EDIT = "/campaign/ad?", "/campaign/edit"


def test_an_advertiser_adds_previews_edits_and_removes_an_ad(console, site):
    kim = console.person("advertiser", "acme")
    form = kim.get("/campaign?id=own").follow("Add an ad")
    assert "bid" not in form.form(AD)[1]
    refused = form.submit(AD, id="red", size="big", creative="<i>Red</i>")
    assert "'big' is not one size" in refused.about("size")
    page = refused.submit(AD, size="300 x 250")
    assert "300x250" in page.text and page.body.count(b"<iframe sandbox") == 1
    assert "<i>Red</i>" in page.follow("Load its images").body.decode()
    assert form.submit(AD, id="blue").status == 409

    kim.get(f"{EDIT}?id=own").submit(EDIT, daily_budget="5")  # which keeps its ads
    page = kim.get("/campaign?id=own").follow("Edit red").submit(AD, status="paused")
    assert "Ad red, status: Active → Paused" in page.text
    (ad,) = read_document(site.store).by_id["own"].ads
    assert (ad.size, ad.creative, ad.status) == ("300x250", "<i>Red</i>", "paused")
    assert "Ad red, size: 300x250 → none" in page.follow("Edit red").submit("/campaign/ad/r").text
    assert read_document(site.store).by_id["own"].ads == ()


def test_an_advertiser_sets_its_bids_and_target_in_an_auction(console, site):
    site.load(Campaign(id="own", advertiser="acme", cpc_micros=500_000, pricing="auction"))
    form = console.person("advertiser", "acme").get(f"{EDIT}?id=own")
    typed = {"cpc": "0.40", "products": "milk\ntea", "product_bids": "tea=0.7", "target_roas": "4"}
    assert "pricing" not in form.form(EDIT)[1] and "Saved." in form.submit(EDIT, **typed).text
    own = read_document(site.store).by_id["own"]
    assert (own.cpc_micros, own.products, own.target_roas) == (400_000, ("milk", "tea"), 4)

    make_edit(site.store, lambda _: with_product_status(["tea"], "paused"))
    admin = console.person()
    assert "paused in every campaign: tea" in admin.get("/campaign?id=own").text
    assert "Product tea resumed" in admin.get("/history").follow("Undo").text
