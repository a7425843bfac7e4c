"""The Dockerfile, the compose file and the manifests: well formed, and true to the product."""

import json
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
import yaml
from fastapi.testclient import TestClient
from typer.main import get_command

from abslope import __version__
from abslope_service.app import create_app
from abslope_service.cli.main import app
from abslope_service.ledger.writer import CLOSE_SECONDS
from abslope_service.settings import PREFIX, Settings
from servers import clean_environment, serve, wait_for
from support import ROOT

MANIFESTS = sorted((ROOT / "deploy").rglob("*.yaml"))
DOCKERFILE = (ROOT / "Dockerfile").read_text().replace("\\\n", " ")
IMAGE = dict(re.findall(r"(\w+)=(\S+)", re.findall(r"^ENV .*", DOCKERFILE, re.M)[-1]))
# Every variable of the compose file takes its default, as on a fresh clone.
COMPOSE = yaml.safe_load(re.sub(r"\$\{\w+:-(.*?)\}", r"\1", (ROOT / "docker-compose.yml").read_text()))
OURS = {
    name: service for name, service in COMPOSE["services"].items() if service["image"].startswith("abslope")
}
RESOURCES = [resource for file in MANIFESTS for resource in yaml.safe_load_all(file.read_text())]


def pod_of(spec):
    return pod_of(spec["jobTemplate"]["spec"]) if "jobTemplate" in spec else spec["template"]["spec"]


PODS = {r["kind"]: pod_of(r["spec"]) for r in RESOURCES if r["kind"] in ("Deployment", "CronJob", "Job")}


def instruction(name):
    return json.loads(re.search(rf"^{name} .*?(\[.*\])$", DOCKERFILE, re.M)[1])


def command_lines():
    yield instruction("ENTRYPOINT") + instruction("CMD")
    yield from map(shlex.split, re.findall(r"&& (abslope [^&\n]+)", DOCKERFILE))
    for service in OURS.values():
        command = service.get("command", instruction("CMD"))
        words = shlex.split(command) if isinstance(command, str) else command
        yield service.get("entrypoint", instruction("ENTRYPOINT")) + words
    for pod in PODS.values():
        yield instruction("ENTRYPOINT") + pod["containers"][0]["args"]


@pytest.mark.parametrize(
    "command",
    [
        ["hadolint", "Dockerfile"],
        ["check-jsonschema", "--builtin-schema", "vendor.compose-spec", "docker-compose.yml"],
        ["kubernetes-validate", "--strict", *MANIFESTS],
    ],
    ids=lambda command: command[0],
)
def test_the_files_pass_their_checkers(command):
    tool = Path(sys.executable).with_name(command[0])
    done = subprocess.run([tool, *command[1:]], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "WARN" not in done.stdout  # kubernetes-validate only warns of a kind that it does not know


@pytest.mark.parametrize("words", list(command_lines()), ids=" ".join)
def test_every_command_line_parses(words, monkeypatch):
    monkeypatch.setenv("ABSLOPE_STORE", IMAGE["ABSLOPE_STORE"])
    (program, *arguments), command = words, get_command(app)
    assert program == "abslope"
    while hasattr(command, "commands"):
        command = command.commands[arguments.pop(0)]
    command.make_context(program, arguments)


def test_one_image_is_used_everywhere_and_its_tag_is_the_packages_version():
    images = [service["image"] for service in OURS.values()]
    images += [container["image"] for pod in PODS.values() for container in pod["containers"]]
    images += re.findall(r"\babslope:\d[\w.]*\w", (ROOT / "docs/deploy.md").read_text())
    assert set(images) == {f"abslope:{__version__}"}
    assert [name for name, service in COMPOSE["services"].items() if "build" in service] == ["service"]
    assert COMPOSE["services"].keys() - OURS.keys() == {"database"}


def test_every_variable_is_a_setting():
    files = [ROOT / "Dockerfile", ROOT / "docker-compose.yml", *(ROOT / "deploy").rglob("*.*[!c]")]
    used = {name for file in files for name in re.findall(rf"{PREFIX}(\w+)", file.read_text())}
    assert "STORE" in used
    assert {name.lower() for name in used} <= set(Settings.model_fields)


def test_the_build_context_holds_what_is_copied_and_nothing_else():
    copied = {
        name for line in re.findall(r"^COPY (?!--from)(.*) \S+$", DOCKERFILE, re.M) for name in line.split()
    }
    rules = (ROOT / ".dockerignore").read_text().splitlines()
    assert "*" in rules
    assert copied == {rule[1:] for rule in rules if rule.startswith("!")}
    assert all((ROOT / name).exists() for name in copied)


def test_probes_answer_without_a_key(trained):
    (container,) = PODS["Deployment"]["containers"]
    assert container["ports"] == [{"name": "http", "containerPort": int(IMAGE["ABSLOPE_PORT"])}]
    with TestClient(create_app(Settings(api_keys=["k" * 32]), trained[0])) as client:
        for probe in ("startupProbe", "livenessProbe", "readinessProbe"):
            assert client.get(container[probe]["httpGet"]["path"]).status_code == 200


@pytest.mark.parametrize("kind", PODS)
def test_pods_are_confined_and_share_the_store_of_the_image(kind):
    pod = PODS[kind]
    (container,) = pod["containers"]
    mounts = {mount["name"]: mount for mount in container["volumeMounts"]}
    claims = {v["persistentVolumeClaim"]["claimName"] for v in pod["volumes"] if "persistentVolumeClaim" in v}
    assert container["securityContext"]["readOnlyRootFilesystem"]
    assert f"\nUSER {pod['securityContext']['runAsUser']}:" in DOCKERFILE
    assert pod["enableServiceLinks"] is False
    assert set(mounts) == {volume["name"] for volume in pod["volumes"]}
    assert claims <= {r["metadata"]["name"] for r in RESOURCES if r["kind"] == "PersistentVolumeClaim"}
    assert mounts["store"]["mountPath"] == IMAGE["ABSLOPE_STORE"]
    assert mounts["store"].get("readOnly", False) == (kind == "Deployment")


def test_compose_publishes_on_localhost_alone_and_shares_the_store():
    services = COMPOSE["services"]
    assert [name for name, service in services.items() if "profiles" not in service] == ["service"]
    ports = [port for service in services.values() for port in service.get("ports", [])]
    assert ports == [f"127.0.0.1:8000:{IMAGE['ABSLOPE_PORT']}"]
    assert all(service["read_only"] for service in services.values())
    for name in OURS.keys() - {"outcomes"}:
        assert services[name]["volumes"][0].split(":")[:2] == ["store", IMAGE["ABSLOPE_STORE"]]


def test_compose_has_a_database_for_the_ledger_and_keeps_the_key_apart_from_it():
    database = COMPOSE["services"]["database"]
    documented = re.search(r"ABSLOPE_LEDGER=(postgresql[\w:/@]+)", (ROOT / "docs/deploy.md").read_text())[1]
    user = database["environment"]["POSTGRES_USER"]
    assert database["profiles"] == ["postgres"] and documented == f"postgresql://{user}@database/{user}"
    assert not any(volume.startswith("ledger:") for volume in database["volumes"])
    for service in (OURS["service"], OURS["outcomes"]):
        folder = Path(service["environment"]["ABSLOPE_LEDGER_KEY_FILE"]).parent
        assert f"ledger:{folder}" in service["volumes"] and "network_mode" not in service
        assert f"mkdir /seed/{folder.name}" in DOCKERFILE  # or the volume would belong to root
        assert not service["environment"]["ABSLOPE_LEDGER"]


def test_requests_have_time_to_finish_before_the_kill():
    needed, pod = Settings.model_fields["shutdown_seconds"].default + CLOSE_SECONDS, PODS["Deployment"]
    pause = int(pod["containers"][0]["lifecycle"]["preStop"]["exec"]["command"][1])
    assert pod["terminationGracePeriodSeconds"] > pause + needed
    assert int(COMPOSE["services"]["service"]["stop_grace_period"].removesuffix("s")) > needed


def test_the_health_check_follows_readiness(store, trained):
    script = ROOT / "deploy" / Path(instruction("HEALTHCHECK")[-1]).name

    def check():
        environment = clean_environment(ABSLOPE_PORT=server.port)
        return subprocess.run([sys.executable, script], env=environment, capture_output=True, text=True)

    store.path.mkdir()
    with serve("--store", store.path) as server:
        wait_for(lambda: "status 503" in check().stderr)
        store.publish(trained[0])
        wait_for(lambda: check().returncode == 0)
    assert check().returncode == 1
