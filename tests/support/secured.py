"""Apache Kafka with TLS, every SASL mechanism and an authorizer; and a server of OAuth tokens."""

import base64
import json
import threading
import time
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from kafka.admin import (
    ACL,
    ACLOperation,
    ACLPermissionType,
    ResourcePattern,
    ResourceType,
    UserScramCredentialUpsertion,
)

from adalloc.local.processes import LOOPBACK
from tests.support.kafka_cluster import KafkaCluster, admin_of

PASSWORD = "correct-horse"
SCRAMS = "SCRAM-SHA-256", "SCRAM-SHA-512"
_SECURITY = "org.apache.kafka.common.security"


class SecuredKafka(KafkaCluster):
    """`ads`, the certificate's owner and plain text may do anything. Other users need rights."""

    def __init__(self, folder, certificate, key, users):
        (folder / "both.pem").write_text(key.read_text() + certificate.read_text())
        plain = " ".join(f'user_{user}="{PASSWORD}"' for user in ("ads", *users))
        scram = "scram.ScramLoginModule required;"
        modules = {
            "PLAIN": f"plain.PlainLoginModule required {plain};",
            "OAUTHBEARER": "oauthbearer.OAuthBearerLoginModule required "
            'unsecuredLoginStringClaim_sub="broker";',
            **dict.fromkeys(SCRAMS, scram),
        }
        config = {
            "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
            "super.users": "User:ANONYMOUS;User:ads;User:CN=ours",
            "ssl.keystore.type": "PEM",
            "ssl.keystore.location": folder / "both.pem",
            "ssl.truststore.type": "PEM",
            "ssl.truststore.location": certificate,
            "listener.name.mutual.ssl.client.auth": "required",
            "sasl.enabled.mechanisms": ",".join(modules),
        }
        for name, module in modules.items():
            config[f"listener.name.login.{name.lower()}.sasl.jaas.config"] = f"{_SECURITY}.{module}"
        super().__init__(folder, config=config, listeners={"MUTUAL": "SSL", "LOGIN": "SASL_SSL"})
        self._certificate, self._key = certificate, key
        with admin_of(self) as admin:
            for name in SCRAMS:
                admin.alter_user_scram_credentials(
                    [UserScramCredentialUpsertion("ads", name, PASSWORD)]
                )

    def mutual(self):
        files = {"kafka_cert_file": self._certificate, "kafka_key_file": self._key}
        return self._at("MUTUAL", "SSL") | files

    def login(self, mechanism="PLAIN", user="ads"):
        return self._at("LOGIN", "SASL_SSL") | {
            "kafka_sasl_mechanism": mechanism,
            "kafka_sasl_username": user,
            "kafka_sasl_password": PASSWORD,
        }

    def grant(self, rights):
        """Each is a user, `topic` or `group`, its name, and an operation like DescribeConfigs."""
        operations = {each.name.replace("_", ""): each for each in ACLOperation}
        acls = [
            ACL(
                f"User:{user}",
                "*",
                operations[operation.upper()],
                ACLPermissionType.ALLOW,
                ResourcePattern(ResourceType[kind.upper()], name),
            )
            for user, kind, name, operation in rights
        ]
        with admin_of(self) as admin:
            assert not admin.create_acls(acls)["failed"]

    def _at(self, listener, protocol):
        return {
            "kafka_bootstrap": f"{LOOPBACK}:{self.nodes[0].ports[listener]}",
            "kafka_security_protocol": protocol,
            "kafka_ca_file": self._certificate,
        }


def token(lifetime=600):
    """Unsigned, which Kafka's default validator takes."""
    now = int(time.time())
    parts = {"alg": "none"}, {"sub": "ads", "iat": now, "exp": now + lifetime}
    encoded = (base64.urlsafe_b64encode(json.dumps(each).encode()).rstrip(b"=") for each in parts)
    return b".".join(encoded).decode() + "."


@contextmanager
def token_server(lifetime=600):
    """Its URL, and the bodies of the requests that it has granted."""
    granted, login = [], base64.b64encode(f"ads:{PASSWORD}".encode()).decode()

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            form = self.rfile.read(int(self.headers["Content-Length"])).decode()
            if self.headers["Authorization"] != f"Basic {login}":
                return self.send_error(401)
            granted.append(form)
            self.send_response(200)
            self.end_headers()
            reply = {"access_token": token(lifetime), "expires_in": lifetime}
            return self.wfile.write(json.dumps(reply).encode())

    with ThreadingHTTPServer((LOOPBACK, 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.05]).start()
        try:
            yield f"http://{LOOPBACK}:{server.server_port}/token", granted
        finally:
            server.shutdown()
