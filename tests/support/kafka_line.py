"""A proxy that reads Kafka's requests, and can demand SASL PLAIN as Tansu in memory cannot."""

import struct

from benchmarks.rig.proxy import Proxy

FETCH, SASL_HANDSHAKE, API_VERSIONS, SASL_AUTHENTICATE = 1, 17, 18, 36
_REFUSED = 58


class KafkaLine(Proxy):
    def __init__(self, tls=None, login=None):
        super().__init__(tls=tls)
        self.latest = {}  # by kind of request: its version, and what follows the client's id
        self._login = login and "\0{}\0{}".format(*login).encode()

    def requests(self, client):
        stream, admitted = client.makefile("rb"), not self._login
        while len(size := stream.read(4)) == 4:
            request = stream.read(int.from_bytes(size))
            kind, version, number, id_length = struct.unpack_from(">hhih", request)
            body = request[10 + max(id_length, 0) :]
            self.latest[kind] = version, body
            if kind == SASL_HANDSHAKE:
                _answer(client, number, struct.pack(">hih5s", 0, 1, 5, b"PLAIN"))
            elif kind == SASL_AUTHENTICATE:
                admitted = body.rstrip(b"\0").endswith(self._login)
                _answer(client, number, _verdict(version, 0 if admitted else _REFUSED))
            elif admitted or kind == API_VERSIONS:
                yield size + request
            else:
                return


def _verdict(version, error):
    if version >= 2:
        return struct.pack(">bhbbqb", 0, error, 0, 1, 0, 0)
    return struct.pack(">hhi", error, -1, 0) + bytes(8 * version)


def _answer(client, number, body):
    client.sendall(struct.pack(">ii", 4 + len(body), number) + body)
