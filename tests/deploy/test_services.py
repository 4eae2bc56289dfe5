"""What can be checked of the service files without Docker, a cluster or a running systemd."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import kubernetes_validate
import pytest
import yaml

from adalloc.settings import PREFIX, load_settings
from tests.support.guides import VARIABLES, parse

ROOT = Path(__file__).parents[2]
DEPLOY = ROOT / "deploy"
WORKFLOW = ROOT / ".github/workflows/ci.yml"
UNITS = sorted(DEPLOY.glob("systemd/*.service"))


def read(path):
    return yaml.safe_load((DEPLOY / path).read_text())


SERVICES = read("compose.yaml")["services"]
KUSTOMIZATION = read("kubernetes/kustomization.yaml")
MANIFESTS = [*KUSTOMIZATION["resources"], "api.yaml", "console.yaml"]  # which are optional
RESOURCES = [
    resource
    for name in MANIFESTS
    for resource in yaml.safe_load_all((DEPLOY / "kubernetes" / name).read_text())
]
DEPLOYMENTS = [each for each in RESOURCES if each["kind"] == "Deployment"]
PORT = int(re.search(r"HTTP_ADDRESS=0.0.0.0:(\d+)", (DEPLOY / "image/Dockerfile").read_text())[1])


def succeed(*command):
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


def test_every_setting_exists_and_has_a_valid_value():
    files = [WORKFLOW, *(path for path in DEPLOY.rglob("*") if path.is_file())]
    text = "\n".join(path.read_text() for path in files)
    assert set(re.findall(r"ADALLOC_[A-Z0-9_]+", text)) <= VARIABLES
    given = re.findall(rf"{PREFIX}(?!TEST)(\w+)(?<!_FILE)(?:=|: )(\S+)", text)
    assert given
    for name, value in given:
        load_settings(**{name.lower(): value})


@pytest.mark.parametrize(
    ("schema", "path"), [("compose-spec", DEPLOY / "compose.yaml"), ("github-workflows", WORKFLOW)]
)
def test_the_file_fits_its_published_schema(schema, path):
    succeed(sys.executable, "-m", "check_jsonschema", "--builtin-schema", schema, path)


def test_compose_and_the_workflow_run_commands_that_exist():
    own = [each["command"] for each in SERVICES.values() if each["image"].startswith("adalloc")]
    in_workflow = re.findall(r"run --rm cli (.*)", WORKFLOW.read_text())
    assert own and in_workflow
    for arguments in [*own, *map(shlex.split, in_workflow)]:
        parse(arguments)


def test_compose_mounts_what_exists_and_listens_on_loopback_only():
    for service in SERVICES.values():
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", []))
        for source in (volume.split(":")[0] for volume in service.get("volumes", [])):
            is_path = source.startswith(".")
            assert (
                (DEPLOY / source).exists() if is_path else source in read("compose.yaml")["volumes"]
            )


def test_the_services_of_compose_find_each_other():
    bootstrap = SERVICES["worker"]["environment"]["ADALLOC_KAFKA_BOOTSTRAP"]
    assert f"//{bootstrap}," in SERVICES["kafka"]["environment"]["KAFKA_ADVERTISED_LISTENERS"]
    [found] = read("prometheus/prometheus.yml")["scrape_configs"][0]["dns_sd_configs"]
    assert [SERVICES[name]["command"][0] for name in found["names"]] == [
        "serve",
        "train",
        "record",
        "api",
    ]
    assert found["port"] == PORT
    [source] = read("grafana/provisioning/datasources/prometheus.yml")["datasources"]
    assert re.fullmatch(r"http://(\w+):9090", source["url"])[1] in SERVICES
    folder = read("grafana/provisioning/dashboards/adalloc.yml")["providers"][0]["options"]["path"]
    assert f"./grafana/dashboards:{folder}:ro" in SERVICES["grafana"]["volumes"]


@pytest.mark.parametrize("version", ["1.31", "1.37"])
def test_the_manifests_fit_the_strict_schemas(version):
    files = {path.name for path in DEPLOY.glob("kubernetes/*.yaml")}
    assert files == {"kustomization.yaml", *MANIFESTS}
    for resource in RESOURCES:
        assert kubernetes_validate.validate(resource, version, strict=True) == version


@pytest.mark.parametrize("deployment", DEPLOYMENTS, ids=lambda each: each["metadata"]["name"])
def test_a_pod_runs_real_commands_read_only_and_can_write_its_cache(deployment):
    pod = deployment["spec"]["template"]["spec"]
    volumes = {each["name"]: each for each in pod["volumes"]}
    assert pod["securityContext"]["runAsNonRoot"]
    for container in pod.get("initContainers", []) + pod["containers"]:
        parse(container["args"])
        assert container["image"] == KUSTOMIZATION["images"][0]["name"]
        assert container["securityContext"]["readOnlyRootFilesystem"]
        mounted = {each["mountPath"]: volumes[each["name"]] for each in container["volumeMounts"]}
        assert "emptyDir" in mounted["/tmp"]
        assert "secret" in mounted["/etc/adalloc"]


@pytest.mark.parametrize("deployment", DEPLOYMENTS, ids=lambda each: each["metadata"]["name"])
def test_a_pod_that_is_not_ready_is_not_restarted_and_its_metrics_are_scraped(deployment):
    template = deployment["spec"]["template"]
    [container], labels = template["spec"]["containers"], template["metadata"]["labels"]
    kinds = "startup", "liveness", "readiness"
    paths = [container[f"{kind}Probe"]["httpGet"]["path"] for kind in kinds]
    assert paths == ["/healthz", "/healthz", "/readyz"]
    has_metrics = container["args"][0] != "console"
    assert (container["ports"][0] == {"name": "http", "containerPort": PORT}) == has_metrics
    assert deployment["spec"]["selector"]["matchLabels"] == labels

    [service] = [each for each in RESOURCES if each["metadata"]["name"] == "adalloc"]
    # A pod that is scraped and has no metrics would raise AdallocNotReady.
    assert (service["spec"]["selector"].items() <= labels.items()) == has_metrics
    assert service["spec"]["publishNotReadyAddresses"]
    [found] = read("prometheus/kubernetes.yml")["scrape_configs"][0]["dns_sd_configs"]
    name = f"{service['metadata']['name']}.{KUSTOMIZATION['namespace']}.svc.cluster.local"
    assert (found["names"], found["port"], service["spec"]["clusterIP"]) == ([name], PORT, "None")


@pytest.mark.parametrize("name", ["api", "console"])
def test_a_server_is_reached_only_when_ready_and_on_the_port_that_it_listens_on(name):
    named = {each["kind"]: each["spec"] for each in RESOURCES if name in each["metadata"]["name"]}
    template, service = named["Deployment"]["template"], named["Service"]
    [container], [port] = template["spec"]["containers"], service["ports"]
    listened = int(container["args"][-1].rpartition(":")[2])
    assert {"name": port["targetPort"], "containerPort": listened} in container["ports"]
    assert service["selector"] == template["metadata"]["labels"]
    assert "publishNotReadyAddresses" not in service
    assert container["readinessProbe"]["httpGet"]["port"] == container["ports"][0]["name"]
    *command, address = SERVICES[name]["command"]
    assert command == container["args"][:-1]
    assert SERVICES[name]["ports"] == [f"127.0.0.1:{listened}:{address.rpartition(':')[2]}"]


@pytest.mark.parametrize("unit", UNITS, ids=lambda path: path.name)
def test_a_unit_is_valid_and_hardened(unit, tool, tmp_path):
    analyze, text = tool("systemd-analyze", "systemd"), unit.read_text()
    program, *arguments = re.search(r"^ExecStart=(.*)", text, re.M)[1].split()
    parse(arguments)
    installed = tmp_path / unit.name
    installed.write_text(text.replace(program, sys.executable))  # `verify` wants one that exists
    assert unit.name.split("@")[0] not in succeed(analyze, "verify", installed)  # no warning either
    succeed(analyze, "security", "--offline=true", "--threshold=15", installed)
