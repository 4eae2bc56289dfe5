"""Make status.png: the status page in the middle of the demo's flights. It needs Chromium.

From the top of the repository: python -m docs.images.status
"""

from pathlib import Path

from adalloc.local.demo import staged
from adalloc.local.synthetic.market import Market
from tests.support.browser import chromium

EVENTS, SECONDS, TAKEN_AT = 40_000, 60, "03-05T14:00"  # the demo's own size and speed


def main() -> None:
    with chromium("chromium") as browser, staged(Market(0, 60, EVENTS), "tansu", days=3) as demo:
        demo.await_plan()
        browser.open(demo.worker.url, width=1200, height=613, scale=1.5)
        for status in demo.stream(3 * EVENTS, SECONDS):
            if status.time and status.time[5:16] >= TAKEN_AT:
                break
        Path(__file__).with_suffix(".png").write_bytes(browser.screenshot())


if __name__ == "__main__":
    main()
