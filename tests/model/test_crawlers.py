import pytest

from adalloc.model.crawlers import is_crawler
from tests.support.shop import GOOGLEBOT

CHROME = "Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/131.0.0.0"


@pytest.mark.parametrize(
    "agent",
    [
        GOOGLEBOT,
        "Mozilla/5.0 (compatible; bingbot/2.0; +http://www.bing.com/bingbot.htm)",
        "Mozilla/5.0 AppleWebKit/537.36 (KHTML, like Gecko; compatible; GPTBot/1.2)",
        "facebookexternalhit/1.1",
        "Scrapy/2.11.2 (+https://scrapy.org)",
    ],
)
def test_a_robot_that_says_so_is_a_crawler(agent):
    assert is_crawler(agent)


@pytest.mark.parametrize(
    "agent",
    [
        *(None, "", 7, CHROME, CHROME.replace("Chrome", "HeadlessChrome")),
        "Mozilla/5.0 (Linux; Android 12; CUBOT KingKong 7) AppleWebKit/537.36 Chrome/120.0 Mobile",
        *("curl/8.5.0", "Wget/1.21", "python-requests/2.32.3", "python-httpx/0.27", "node"),
        *("Python-urllib/3.12", "Python/3.12 aiohttp/3.9", "Go-http-client/2.0", "okhttp/4.12.0"),
        *("axios/1.7.2", "node-fetch/1.0", "undici", "Java/17.0.2", "Apache-HttpClient/4.5.14"),
        *("GuzzleHttp/7", "Faraday v2.9.0", "Ruby", "PostmanRuntime/7.39.0", "Dart/3.4 (dart:io)"),
    ],
)
def test_browsers_and_http_libraries_are_not_crawlers(agent):
    assert not is_crawler(agent)
