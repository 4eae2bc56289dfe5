"""Which broker is chosen, on machines that lack something."""

import pytest

from adalloc.local import jars
from adalloc.local.kafka import choose_kafka
from adalloc.local.processes import free_port


@pytest.fixture(autouse=True)
def empty_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.delenv("JAVA_HOME", raising=False)
    jars._java.cache_clear()
    yield
    jars._java.cache_clear()


def assert_falls_back(cause):
    told = []
    assert choose_kafka("auto", told.append) == "tansu"
    assert told[-1].startswith("Tansu stands in")
    assert cause in told[-1]


@pytest.mark.parametrize(
    ("java_says", "cause"),
    [
        (None, "Java is not installed"),
        ("Unable to locate a Java Runtime.", "does not run"),
        ('java version "1.8.0_402"', "is Java 8"),
        ('openjdk version "11.0.22" 2024-01-16', "is Java 11"),
        ('openjdk version "21" 2023-09-19', "Maven is not installed"),
    ],
)
def test_without_java_17_or_maven_it_falls_back_unless_told(
    tmp_path, monkeypatch, java_says, cause
):
    monkeypatch.setenv("PATH", str(tmp_path))
    if java_says:
        (tmp_path / "java").write_text(f"#!/bin/sh\necho '{java_says}' >&2\n")
        (tmp_path / "java").chmod(0o755)
    assert_falls_back(cause)
    with pytest.raises(jars.NoApacheKafkaError, match=cause):
        choose_kafka("apache", print)


def test_a_maven_that_cannot_reach_its_registry_falls_back_and_caches_nothing(
    apache, tool, tmp_path, monkeypatch
):
    tool("mvn", "maven")
    address = f"127.0.0.1:{free_port()}"
    mirror = f"<id>away</id><mirrorOf>*</mirrorOf><url>http://{address}/</url>"
    (tmp_path / ".m2").mkdir()
    (tmp_path / ".m2/settings.xml").write_text(
        f"<settings><mirrors><mirror>{mirror}</mirror></mirrors></settings>"
    )
    monkeypatch.setenv("MAVEN_OPTS", f"-Duser.home={tmp_path}")
    assert_falls_back(address)
    assert [each.name for each in (tmp_path / "cache/adalloc").iterdir()] == ["lock"]
