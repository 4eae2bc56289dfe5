"""The live demo's site: `adalloc api`, which also serves pages that ask it for ads.

A shop's catalogue is a JSON file, named by the argument after `api`.
"""

import sys
from pathlib import Path

from adalloc.model.campaign import Campaign, Targeting

# The id, its price, any label that it shares with rivals, and what it says.
_ADS: tuple[tuple[str, dict[str, float], str | None, str], ...] = (
    ("sample-boots", {"cpc_micros": 600_000, "ctr": 0.05}, "shoes", "Boots for wet hills"),
    ("sample-sneakers", {"cpm_micros": 24_000_000}, "shoes", "Sneakers, in this year's green"),
    ("sample-trains", {"cpc_micros": 400_000, "ctr": 0.05}, None, "Wake up in Vienna"),
    ("sample-coffee", {"cpm_micros": 15_000_000}, None, "Coffee, roasted on Tuesday"),
    ("sample-books", {"cpm_micros": 10_000_000}, None, "A novel a month"),
)


def campaigns(url: str) -> list[Campaign]:
    """Return the campaigns that the page's requests match. Their clicks lead to a page at `url`.

    They have no budget, since one visitor could never spend it and they would read as behind.
    """
    return [
        Campaign.model_validate(
            {
                "id": name,
                "advertiser": name.removeprefix("sample-"),
                "billing": "click" if "cpc_micros" in price else "impression",
                "frequency_cap": 2 if at < 3 else None,  # so that the others get a turn
                "frequency_period": "hour",
                "targeting": Targeting(include={"page": ("sample",)}),
                "exclusion": label and [label],
                "creative": {"headline": headline, "hue": 70 * at + 20},
                "landing_url": f"{url}/landing.html",
                **price,
            }
        )
        for at, (name, price, label, headline) in enumerate(_ADS)
    ]


def main() -> None:
    from starlette.responses import FileResponse
    from starlette.routing import Route
    from starlette.staticfiles import StaticFiles

    from adalloc.api import service
    from adalloc.monitor.health import Health
    from adalloc.monitor.logs import set_up_logs
    from adalloc.settings import load_settings

    settings, health, folder = load_settings(), Health(), Path(__file__).with_name("assets")
    health.stop_on_signals()
    set_up_logs(settings)
    files = StaticFiles(directory=folder, html=True)
    paths = "/", *(f"/{each.name}" for each in folder.iterdir())
    routes = [Route(path, files) for path in paths]
    if catalogue := sys.argv[2:]:
        routes.append(Route("/catalogue.json", lambda _: FileResponse(catalogue[0])))
    service.serve(settings, health, routes)


if __name__ == "__main__":
    main()
