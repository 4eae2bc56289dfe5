"""The commands of the guides to ads, products and auctions print what the pages show."""

import re
import shlex
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
FILE = re.compile(r"`([\w.]+\.(?:csv|toml))`[^`\n]*:\n\n```\w+\n(.*?)```", re.DOTALL)
COMMAND = re.compile(r"^\$ (.*)\n((?:(?!\$ |```).*\n)*)", re.MULTILINE)


@pytest.fixture
def follow(site, start_api, monkeypatch):
    """Writes a page's files, and runs its commands in order. `…` stands for any text."""
    (site.folder / "examples").symlink_to(ROOT / "examples")
    monkeypatch.chdir(site.folder)

    def follow(name):
        page, api, bid_id = (ROOT / "docs/booking" / name).read_text("utf-8"), None, ""
        for file, text in FILE.findall(page):
            Path(file).write_text(text)
        assert COMMAND.search(page)
        for command, shown in COMMAND.findall(page):
            program, *arguments = shlex.split(command.replace("BID_ID", bid_id))
            if arguments == ["api", "&"]:
                api, said = start_api(site), ""
            elif program == "curl":
                url, _, body = arguments
                reply = api.call("POST", url.removeprefix("127.0.0.1:8080"), body.encode())
                assert reply.status < 300, reply.body
                said = reply.body.decode()
                bid_id = next(iter(re.findall(r'"resolvedBidId":"(.*?)"', said)), bid_id)
            else:
                done = site.run(*arguments)
                assert (done.status, done.err) == (0, ""), command
                said = done.out
            pattern = ".*?".join(map(re.escape, " ".join(shown.split()).split("…")))
            assert re.fullmatch(pattern, " ".join(said.split())), f"$ {command}\n{said}"

    return follow


def test_the_guide_to_creatives(follow):
    follow("creatives.md")


def test_the_guide_to_auctions(follow):
    follow("auctions.md")


def test_the_guide_to_products_bills_the_click_and_credits_its_sales(follow, site):
    follow("products.md")
    dairy = next(each for each in site.status()["campaigns"] if each["id"] == "dairy")
    figures = [dairy[f"{name}_micros"] for name in ("spend", "sales", "halo_sales")]
    assert figures == [10_000, 3_500_000, 4_000_000]
