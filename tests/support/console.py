"""`adalloc console` on a thread of the test's own, and people who fill in its forms."""

import threading
from html import unescape
from html.parser import HTMLParser
from http.client import HTTPConnection
from re import DOTALL, findall, sub
from typing import NamedTuple
from unittest import mock
from urllib.parse import urlencode

from adalloc.console import service
from adalloc.ledger.redis.keys import add_key
from adalloc.local.processes import LOOPBACK, free_port
from adalloc.model.roles import User
from adalloc.monitor.health import Health
from adalloc.settings import load_settings
from tests.support.site import eventually


class ConsoleThread:
    def __init__(self, site, **given):
        self.site, self.port, self.health = site, free_port(), Health()
        self.url = f"http://{LOOPBACK}:{self.port}"
        own = {"console_address": f"{LOOPBACK}:{self.port}"} | given
        arguments = load_settings(**dict(site.settings) | own), self.health
        self._thread = threading.Thread(target=service.serve, args=arguments)
        with mock.patch.object(service, "gc"):
            self._thread.start()
            eventually(lambda: not (self.health.trouble and self._thread.is_alive()), 280, 0.01)

    def stop(self):
        self.health.stopping.set()
        self._thread.join()

    def key_for(self, role, advertiser=None, name=None):
        return add_key(self.site.store, User(name or f"the {role}", role, advertiser))

    def person(self, role="admin", advertiser=None, name=None):
        person, key = Person(self.port), self.key_for(role, advertiser, name)
        assert person.get("/sign-in").submit("/sign-in", key=key).status == 200
        return person


class Person:
    """It keeps its cookie and follows redirects, as a browser does."""

    def __init__(self, port, **headers):
        self.port, self.headers = port, headers

    def get(self, path):
        return self.send("GET", path)

    def post(self, path, **fields):
        """With the token of its pages, unless it is given another."""
        token = self.get("/history").token
        return self.send("POST", path, urlencode({"token": token} | fields))

    def upload(self, name, content, mode="merge"):
        parts = {'"token"': self.get("/history").token, '"mode"': mode}
        parts[f'"file"; filename="{name}"'] = content
        head = "--edge\r\nContent-Disposition: form-data; name="
        body = "".join(f"{head}{field}\r\n\r\n{value}\r\n" for field, value in parts.items())
        kind = {"Content-Type": "multipart/form-data; boundary=edge"}
        return self.send("POST", "/upload", f"{body}--edge--\r\n".encode(), **kind)

    def send(self, method, path, body=None, **headers):
        usual = {"Content-Type": "application/x-www-form-urlencoded"} if body else {}
        connection = HTTPConnection(LOOPBACK, self.port, timeout=120)
        try:
            connection.request(method, path, body, usual | self.headers | headers)
            reply = connection.getresponse()
            answer = Answer(self, path, reply.status, reply.read(), reply.headers)
        finally:
            connection.close()
        if cookie := reply.headers["Set-Cookie"]:
            self.headers["Cookie"], self.cookie = cookie.partition(";")[0], cookie
        if reply.status == 303:
            return self.get(reply.headers["Location"])
        if reply.status == 307:
            return self.send(method, reply.headers["Location"], body, **headers)
        return answer


class Answer(NamedTuple):
    person: Person
    path: str
    status: int
    body: bytes
    headers: dict

    @property
    def text(self):
        """What a reader sees, on one line."""
        return _plain(self.body.decode())

    @property
    def token(self):
        return next(iter(findall(r'name="token" value="(\w+)"', self.body.decode())), "")

    def about(self, field):
        """The words beside a field."""
        (found,) = findall(f'id="about-{field}">(.*?)</small>', self.body.decode(), DOTALL)
        return _plain(found)

    def follow(self, words):
        links = findall(r'<a [^>]*href="([^"]*)"[^>]*>(.*?)</a>', self.body.decode())
        return self.person.get(next(unescape(to) for to, text in links if words in _plain(text)))

    def form(self, action):
        """The first whose address starts so: that address, and its fields."""
        (reader := _Forms()).feed(self.body.decode())
        return next(each for each in reader.forms if each[0].startswith(action))

    def submit(self, action, **typed):
        to, fields = self.form(action)
        assert typed.keys() <= fields.keys()
        sent = {name: sub(r"\r?\n", "\r\n", text) for name, text in (fields | typed).items()}
        return self.person.send("POST", to, urlencode(sent))


def _plain(html):
    return " ".join(unescape(sub(r"<[^>]*>", " ", html)).split())


class _Forms(HTMLParser):
    def __init__(self):
        super().__init__()
        self.forms, self._select, self._textarea = [], None, None

    def handle_starttag(self, tag, attrs):
        given, fields = dict(attrs), self.forms[-1][1] if self.forms else {}
        if tag == "form":
            self.forms.append((given["action"], {}))
        elif tag == "input" and (given.get("type") != "radio" or "checked" in given):
            fields[given["name"]] = given.get("value", "")
        elif tag == "select":
            self._select = given["name"]
        elif (
            tag == "option" and self._select and ("selected" in given or self._select not in fields)
        ):
            fields[self._select] = given["value"]
        elif tag == "textarea":
            self._textarea = given["name"]

    def handle_data(self, data):
        if self._textarea:
            self.forms[-1][1][self._textarea] = data.removeprefix("\n")

    def handle_endtag(self, tag):
        self._textarea = None
        self._select = None if tag == "select" else self._select
