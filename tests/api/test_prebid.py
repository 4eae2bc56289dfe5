"""Prebid.js in a real browser asks for bids, renders them and fires their notices."""

import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import urlsplit

import pytest

from adalloc.local.processes import LOOPBACK
from adalloc.model.campaign import Campaign
from tests.support.api import KEY, billing
from tests.support.browser import chromium
from tests.support.prebid import prebid_js
from tests.support.site import eventually

PAGE = """<!doctype html>
<link rel="icon" href="data:,"><iframe id="banner"></iframe><iframe id="native"></iframe>
<script src="prebid.js"></script>
<script>
pbjs.que.push(() => {
  pbjs.setConfig({
    userSync: {syncEnabled: false},
    s2sConfig: {
      enabled: true, accountId: "1", bidders: ["house"], timeout: 30000, endpoint: "ENDPOINT",
    },
  });
  const assets = [
    {id: 7, required: 1, data: {type: 2}},
    {id: 3, required: 1, title: {len: 40}},
  ];
  const adTemplate = `<a href="##hb_native_linkurl##">##hb_native_asset_id_3##</a>:
    ##hb_native_asset_id_7##`;
  const media = {banner: {sizes: [[300, 250]]}, native: {adTemplate, ortb: {assets}}};
  pbjs.requestBids({
    timeout: 30000,
    adUnits: Object.keys(media).map(code => ({
      code,
      mediaTypes: {[code]: media[code]},
      ortb2Imp: {secure: 0},  // this page and the API are on http
      bids: [{bidder: "house", params: {}}],
    })),
    bidsBackHandler: () => { window.bids = pbjs.getHighestCpmBids(); },
  });
});
const frame = id => document.getElementById(id).contentDocument;
// Prebid.js may render into a frame of its own, inside the one that it is given.
const ad = id => (frame(id).querySelector("iframe")?.contentDocument ?? frame(id)).body;
</script>
"""
# As Native 1.0 wraps it, and with ids that are not the page's.
STORY = {
    "native": {
        "assets": [
            {"id": 0, "title": {"text": "Boots"}},
            {"id": 1, "data": {"type": 2, "value": "dry feet"}},
        ]
    }
}


@pytest.fixture
def publisher(tmp_path):
    """The address of a site that serves `tmp_path`."""
    handler = partial(SimpleHTTPRequestHandler, directory=tmp_path)
    with ThreadingHTTPServer((LOOPBACK, 0), handler) as server:
        threading.Thread(target=server.serve_forever).start()
        yield f"http://{LOOPBACK}:{server.server_port}"
        server.shutdown()


def test_it_renders_banner_and_native_bids_which_are_then_billed(
    site, start_api, tool, publisher, tmp_path
):
    shared = {"seat": "house", "landing_url": f"{publisher}/landing.html"}
    site.load(
        Campaign(
            id="tea", cpm_micros=2_000_000, creative='<a href="${CLICK_URL}">Tea</a>', **shared
        ),
        Campaign(id="boots", cpm_micros=3_000_000, creative=STORY, **shared),
        Campaign(id="bare", cpm_micros=9_000_000, creative={"headline": "No markup"}, **shared),
    )
    api = start_api(site, api_origins=publisher)
    (tmp_path / "prebid.js").symlink_to(prebid_js(tool("npm", "npm")))
    (tmp_path / "landing.html").write_text("Welcome")
    endpoint = f"{api.url}/openrtb2/bid?key={KEY}"
    (tmp_path / "index.html").write_text(PAGE.replace("ENDPOINT", endpoint))

    with chromium(tool("chromium", "chromium")) as browser:
        browser.open(publisher)
        eventually(lambda: browser.run("!!window.bids"))
        offered = browser.run("bids.map(each => [each.adUnitCode, each.mediaType, each.cpm])")
        assert sorted(offered) == [["banner", "banner", 2], ["native", "native", 3]]
        assert billing(site) == {"tea": (0, 2000, 0), "boots": (0, 3000, 0), "bare": (0, 0, 0)}

        browser.run("bids.forEach(each => pbjs.renderAd(frame(each.adUnitCode), each.adId))")
        shown = "['banner', 'native'].map(id => ad(id)?.innerText.trim())"
        eventually(lambda: browser.run(shown) == ["Tea", "Boots: dry feet"])
        eventually(lambda: billing(site)["tea"][0] + billing(site)["boots"][0] == 5000)

        browser.run("['banner', 'native'].forEach(id => ad(id).querySelector('a').click())")
        eventually(lambda: browser.run(shown) == ["Welcome", "Welcome"])
        assert billing(site) == {"tea": (2000, 0, 1), "boots": (3000, 0, 1), "bare": (0, 0, 0)}
        assert {urlsplit(each).hostname for each in browser.requests} - {None} == {LOOPBACK}
        assert not browser.errors
