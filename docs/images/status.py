"""Make status.png: the status page in the middle of the demo's day. It needs Chromium.

From the top of the repository: python -m docs.images.status
"""

import io
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory

from PIL import Image

from adalloc.local.demo import staged
from adalloc.synthetic.market import Market
from tests.support.browser import Browser

EVENTS, SECONDS, TAKEN_AT = 100_000, 60, "14:00"  # the demo's own size and speed


def main() -> None:
    with (
        TemporaryDirectory(ignore_cleanup_errors=True) as profile,
        closing(Browser("chromium", profile)) as browser,
        staged(Market(0, 60, EVENTS)) as demo,
    ):
        demo.await_plan()
        browser.open(demo.worker.url, width=1200, height=640, scale=1.5)
        for status in demo.stream(EVENTS, SECONDS):
            if status.time and status.time[11:16] >= TAKEN_AT:
                break
        picture = Image.open(io.BytesIO(browser.screenshot())).convert("RGB")
    few_colours = picture.quantize(256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
    few_colours.save(Path(__file__).with_suffix(".png"), optimize=True)


if __name__ == "__main__":
    main()
