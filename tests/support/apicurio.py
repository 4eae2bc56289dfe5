"""Apicurio Registry on loopback, with its schemas in memory. Maven fetches it once."""

import os
import subprocess
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory

from adalloc.local.processes import LOOPBACK, Process, free_port, is_listening
from tests.support.registry import RegistryClients

VERSION = "2.3.1.Final"
_ARTIFACT = f"io.apicurio:apicurio-registry-app:{VERSION}:tar.gz:all"
_UNPACK = "org.apache.maven.plugins:maven-dependency-plugin:3.8.1:unpack"


class Apicurio(Process, RegistryClients):
    def __init__(self, folder, java, maven):
        port = free_port()
        self.url = f"http://{LOOPBACK}:{port}/apis/ccompat/v6"
        jar = _fetch(maven) / f"apicurio-registry-app-{VERSION}-runner.jar"
        quick_start = "-Xmx512m", "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1"
        address = f"-Dquarkus.http.host={LOOPBACK}", f"-Dquarkus.http.port={port}"
        super().__init__([java, *quick_start, *address, "-jar", jar], folder / "apicurio.log")
        self.wait_until(lambda: is_listening(port), 120)


def _fetch(maven):
    """Into the cache that holds Kafka's jars. The folder appears whole or not at all."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache").absolute() / "adalloc"
    if not (folder := cache / f"apicurio-{VERSION}").is_dir():
        cache.mkdir(parents=True, exist_ok=True)
        with TemporaryDirectory(dir=cache) as scratch:
            command = [maven, "--batch-mode", "--quiet", "--update-snapshots", _UNPACK]
            command += [f"-Dartifact={_ARTIFACT}", f"-DoutputDirectory={scratch}/unpacked"]
            done = subprocess.run(command, cwd=scratch, capture_output=True, text=True, timeout=240)
            assert done.returncode == 0, f"Maven could not fetch {_ARTIFACT}:\n{done.stdout}"
            with suppress(OSError):  # another process was first
                Path(scratch, "unpacked").rename(folder)
    return folder
