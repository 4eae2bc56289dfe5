"""Headless Chromium, driven by its DevTools protocol over a pair of pipes."""

import json
import os
import signal
import subprocess
from base64 import b64decode
from contextlib import closing, contextmanager, suppress
from itertools import count
from tempfile import TemporaryDirectory

from tests.support.site import eventually

FLAGS = (
    *("--no-sandbox", "--headless", "--disable-gpu", "--disable-quic", "--no-first-run"),
    *("--disable-background-networking", "--disable-component-update", "--disable-sync"),
    *("--hide-scrollbars", "--remote-debugging-pipe"),
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE localhost",  # only loopback
    "--no-proxy-server",
)
WIDE, NARROW = 1200, 375
ODD_NAMES = (
    "<script>window.hacked = 1</script>",
    '</script><img src=x onerror="window.hacked = 1">',
    "=1+1",
    "$x^2$ {{7*7}} &amp;",
    "_日本語 שלום",
    256 * "W",
)


class Browser:
    """One tab. `requests` and `errors` are those since the last `open`."""

    def __init__(self, program, profile):
        (their_input, our_output), (our_input, their_output) = os.pipe(), os.pipe()
        # Chromium reads commands on descriptor 3 and answers on 4.
        command = ["sh", "-c", 'exec "$@" 3<&0 4>&1 </dev/null >/dev/null 2>&1', "sh", program]
        self._process = subprocess.Popen(
            [*command, *FLAGS, f"--user-data-dir={profile}", "about:blank"],
            stdin=their_input,
            stdout=their_output,
            start_new_session=True,
        )
        os.close(their_input)
        os.close(their_output)
        self._output, self._input, self._unread = our_output, our_input, b""
        self._ids, self._session = count(1), {}
        self.requests, self.errors = [], []
        tab = self.call("Target.createTarget", url="about:blank")
        self._session = self.call("Target.attachToTarget", **tab, flatten=True)
        for domain in ("Runtime", "Log", "Network", "Page"):
            self.call(f"{domain}.enable")

    def close(self):
        with suppress(ProcessLookupError):
            os.killpg(self._process.pid, signal.SIGKILL)
        self._process.wait()
        os.close(self._output)
        os.close(self._input)

    def call(self, method, **params):
        command = {"id": next(self._ids), "method": method, "params": params, **self._session}
        os.write(self._output, json.dumps(command).encode() + b"\0")
        while (message := self._receive()).get("id") != command["id"]:
            self._note(message.get("method"), message.get("params"))
        assert "error" not in message, message
        return message["result"]

    def open(self, url, width=WIDE, height=800, scale=1):
        self._go("about:blank")
        size = {"width": width, "height": height, "deviceScaleFactor": scale, "mobile": False}
        self.call("Emulation.setDeviceMetricsOverride", **size)
        self.requests, self.errors = [], []
        self._go(url)

    def run(self, expression):
        result = self.call("Runtime.evaluate", expression=expression, returnByValue=True)
        assert "exceptionDetails" not in result, result
        return result["result"].get("value")

    def texts(self, selector):
        found = f"[...document.querySelectorAll({json.dumps(selector)})]"
        return self.run(f"{found}.map(each => each.textContent.trim())")

    def type(self, selector, text):
        self.run(f"document.querySelector({json.dumps(selector)}).select()")
        self.call("Input.insertText", text=text)

    def click(self, selector):
        self.run(f"document.querySelector({json.dumps(selector)}).click()")

    def scrolls_sideways(self):
        return self.run("document.documentElement.scrollWidth > innerWidth")

    def screenshot(self):
        return b64decode(self.call("Page.captureScreenshot")["data"])

    def _go(self, url):
        self.call("Page.navigate", url=url)
        is_blank = json.dumps(url == "about:blank")
        loaded = (
            f"document.readyState == 'complete' && (document.URL == 'about:blank') == {is_blank}"
        )
        eventually(lambda: self.run(loaded))

    def _receive(self):
        while b"\0" not in self._unread:
            more = os.read(self._input, 1 << 20)
            assert more, "Chromium has ended"
            self._unread += more
        message, _, self._unread = self._unread.partition(b"\0")
        return json.loads(message)

    def _note(self, method, params):
        if method == "Network.requestWillBeSent":
            self.requests.append(params["request"]["url"])
        elif method == "Runtime.exceptionThrown":
            self.errors.append(params["exceptionDetails"])
        elif method == "Log.entryAdded" and params["entry"]["level"] == "error":
            self.errors.append(params["entry"]["text"])


@contextmanager
def chromium(program):
    with (
        TemporaryDirectory(ignore_cleanup_errors=True) as profile,
        closing(Browser(program, profile)) as browser,
    ):
        yield browser
