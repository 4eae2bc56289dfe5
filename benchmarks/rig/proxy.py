"""A loopback proxy in front of one of our own servers, to cut the line or to lose a reply."""

import socket
import threading
from contextlib import suppress

LOOPBACK = "127.0.0.1"


class Proxy:
    """Set `target` to the server's port. With an `ssl.SSLContext` it also ends TLS."""

    def __init__(self, target=None, tls=None):
        self.target, self._tls = target, tls
        self.replies_lost = 0
        self._is_cut, self._doomed = False, None
        self._open = set()
        self._listener = socket.create_server((LOOPBACK, 0))
        self.port = self._listener.getsockname()[1]
        threading.Thread(target=self._accept, daemon=True).start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.cut()
        _hang_up(self._listener)
        self._listener.close()

    def cut(self):
        self._is_cut = True
        for each in list(self._open):
            _hang_up(each)

    def mend(self):
        self._is_cut = False

    def lose_reply_to(self, marker):
        """The next request that holds these bytes reaches the server, but is never answered."""
        self._doomed = marker

    def requests(self, client):
        """What to pass on to the server. A subclass may answer some of it itself."""
        return iter(lambda: client.recv(1 << 18), b"")

    def _accept(self):
        with suppress(OSError):
            while True:
                client, _ = self._listener.accept()
                threading.Thread(target=self._serve, args=(client,), daemon=True).start()

    def _serve(self, client):
        with suppress(OSError), client:
            if self._is_cut:
                return
            client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            if self._tls:
                client = self._tls.wrap_socket(client, server_side=True)
            with client, socket.create_connection((LOOPBACK, self.target)) as server:
                server.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                self._relay(client, server)

    def _relay(self, client, server):
        unanswered = threading.Event()
        replies = threading.Thread(target=self._reply, args=(server, client, unanswered))
        self._open |= {client, server}
        replies.start()
        try:
            for data in self.requests(client):
                if self._doomed and self._doomed in data:
                    self._doomed = None
                    unanswered.set()
                server.sendall(data)
        finally:
            _hang_up(server)
            replies.join()
            self._open -= {client, server}

    def _reply(self, server, client, unanswered):
        with suppress(OSError):
            while data := server.recv(1 << 18):
                if unanswered.is_set():
                    self.replies_lost += 1
                    break
                client.sendall(data)
        _hang_up(client)


def _hang_up(end):
    with suppress(OSError):
        socket.socket.shutdown(end, socket.SHUT_RDWR)
