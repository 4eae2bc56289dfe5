"""Java, and Apache Kafka's jars, which Maven fetches once into the user's cache."""

import fcntl
import os
import re
import shutil
import subprocess
import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from xml.etree import ElementTree

from adalloc.errors import AdallocError

_POM = Path(__file__).with_name("pom.xml")
VERSION = ElementTree.parse(_POM).findtext("{*}version")
_LEAST_JAVA = 17
_COPY = "org.apache.maven.plugins:maven-dependency-plugin:3.8.1:copy-dependencies"
_SILENCE_MS = 10_000  # Maven's own wait for a registry that does not answer is half an hour
# These servers live for minutes, so a quick start matters more than the best machine code.
_JVM = "-Xmx512m", "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1", "-XX:-UsePerfData"


class NoApacheKafkaError(AdallocError):
    """Java or Maven cannot supply it."""

    def __init__(self, cause: str) -> None:
        super().__init__(f"cannot run Apache Kafka: {cause}")


def java_command(*arguments: object) -> list[str]:
    """Java with Kafka on its class path. The arguments name a main class, and what it takes."""
    return [_java(), *_JVM, "-cp", str(fetch() / "*"), *map(str, arguments)]


def fetch(tell: Callable[[str], object] = lambda _: None) -> Path:
    """Return the folder of jars. If they must be downloaded, call `tell` with a message first."""
    _java()
    home = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))  # noqa: PTH111
    folder = home.absolute() / "adalloc" / f"kafka-{VERSION}-{zlib.crc32(_POM.read_bytes()):08x}"
    if folder.is_dir():
        return folder
    if not (maven := shutil.which("mvn")):
        raise NoApacheKafkaError("Maven is not installed")
    tell(f"Maven is fetching Apache Kafka {VERSION} into {folder}.")
    try:
        folder.parent.mkdir(parents=True, exist_ok=True)
        with (folder.parent / "lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not folder.is_dir():
                _download(maven, folder)
    except OSError as error:
        raise NoApacheKafkaError(f"cannot fill {folder}: {error.strerror}") from None
    return folder


def _download(maven: str, folder: Path) -> None:
    """The folder appears whole or not at all."""
    with TemporaryDirectory(dir=folder.parent) as scratch:
        shutil.copy(_POM, scratch)
        properties = {
            "outputDirectory": "jars",
            "includeScope": "runtime",
            "aether.connector.connectTimeout": _SILENCE_MS,
            "aether.connector.requestTimeout": _SILENCE_MS,
            "maven.wagon.rto": _SILENCE_MS,
        }
        # Without --update-snapshots, Maven remembers a failure for a day.
        command = [maven, "--batch-mode", "--quiet", "--update-snapshots", _COPY]
        command += [f"-D{name}={value}" for name, value in properties.items()]
        done = _run(command, scratch)
        if done.returncode:
            errors = re.findall(r"\[ERROR\] (.+?)(?: -> \[Help \d\])?$", done.stdout, re.M)
            cause = (errors or [done.stdout.strip()])[0].rpartition(" from/to ")[2]
            raise NoApacheKafkaError(f"Maven could not fetch it: {cause}")
        Path(scratch, "jars").rename(folder)


@cache
def _java() -> str:
    home = os.environ.get("JAVA_HOME")
    if not (java := (home and shutil.which("java", path=f"{home}/bin")) or shutil.which("java")):
        raise NoApacheKafkaError("Java is not installed")
    version = re.search(r'version "(?:1\.)?(\d+)', _run([java, "-version"]).stdout)
    if not version:
        raise NoApacheKafkaError(f"{java} does not run")
    if int(version[1]) < _LEAST_JAVA:
        raise NoApacheKafkaError(f"it needs Java {_LEAST_JAVA}, and {java} is Java {version[1]}")
    return java


def _run(command: list[str], folder: str | None = None) -> subprocess.CompletedProcess[str]:
    return subprocess.run(
        command,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        cwd=folder,
        errors="replace",
    )
