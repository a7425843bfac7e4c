"""The Dockerfile, the compose file and the manifests: well formed, and true to the product."""

import re
import subprocess
import sys
from pathlib import Path

import pytest
from fastapi.testclient import TestClient

from abslope import __version__
from abslope_service.app import create_app
from abslope_service.ledger.writer import CLOSE_SECONDS
from abslope_service.settings import PREFIX, Settings
from operations.containers import DOCKERFILE, IMAGE, MANIFESTS, PODS, RESOURCES, compose, instruction
from servers import clean_environment, serve, wait_for
from support import ROOT

SERVICES = compose()
OURS = {name: service for name, service in SERVICES.items() if service["image"].startswith("abslope")}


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


def test_one_image_is_used_everywhere_and_its_tag_is_the_packages_version():
    images = [service["image"] for service in OURS.values()]
    images += [container["image"] for pod in PODS.values() for container in pod["containers"]]
    images += re.findall(r"\babslope:\d[\w.]*\w", (ROOT / "docs/deploy.md").read_text())
    assert set(images) == {f"abslope:{__version__}"}
    assert [name for name, service in SERVICES.items() if "build" in service] == ["service"]
    assert SERVICES.keys() - OURS.keys() == {"database"}


def test_every_variable_is_a_setting():
    files = [ROOT / "Dockerfile", ROOT / "docker-compose.yml", *(ROOT / "deploy").rglob("*.*[!c]")]
    used = {name for file in files for name in re.findall(rf"{PREFIX}(\w+)", file.read_text())}
    assert "STORE" in used
    assert {name.lower() for name in used} <= set(Settings.model_fields)


def test_compose_passes_on_every_setting_that_the_image_does_not_fix():
    given = {name: f"{name} as given" for name in (PREFIX + field.upper() for field in Settings.model_fields)}
    passed = compose(**given)["service"]["environment"]
    assert {name for name in given if passed.get(name) != given[name]} == given.keys() & IMAGE.keys()


def test_every_job_holds_its_candidate_by_default():
    commands = [OURS[name]["command"].split() for name in ("retrain", "schedule")]
    for words in (*commands, PODS["abslope-retrain"]["containers"][0]["args"]):
        assert "--hold" in words and "--no-hold" not in words


def test_a_new_named_volume_belongs_to_the_images_user():
    seeded = {f"/var/lib/abslope/{name}" for name in re.findall(r"/seed/(\w+)", DOCKERFILE)}
    volumes = [volume.split(":") for service in OURS.values() for volume in service["volumes"]]
    assert {path for name, path, *_ in volumes if not name.startswith(".")} == seeded


def test_the_build_context_holds_what_is_copied_and_nothing_else():
    copied = {
        name for line in re.findall(r"^COPY (?!--from)(.*) \S+$", DOCKERFILE, re.M) for name in line.split()
    }
    rules = (ROOT / ".dockerignore").read_text().splitlines()
    assert "*" in rules
    assert copied == {rule[1:] for rule in rules if rule.startswith("!")}
    assert all((ROOT / name).exists() for name in copied)


def test_probes_answer_without_a_key(trained):
    (container,) = PODS["abslope"]["containers"]
    assert container["ports"] == [{"name": "http", "containerPort": int(IMAGE["ABSLOPE_PORT"])}]
    with TestClient(create_app(Settings(api_keys=["k" * 32]), trained[0])) as client:
        for probe in ("startupProbe", "livenessProbe", "readinessProbe"):
            assert client.get(container[probe]["httpGet"]["path"]).status_code == 200


@pytest.mark.parametrize("name", PODS)
def test_pods_are_confined_and_share_the_store_of_the_image(name):
    pod = PODS[name]
    (container,) = pod["containers"]
    mounts = {mount["name"]: mount for mount in container["volumeMounts"]}
    claims = {v["persistentVolumeClaim"]["claimName"] for v in pod["volumes"] if "persistentVolumeClaim" in v}
    assert container["securityContext"]["readOnlyRootFilesystem"]
    assert f"\nUSER {pod['securityContext']['runAsUser']}:" in DOCKERFILE
    assert pod["enableServiceLinks"] is False
    assert set(mounts) == {volume["name"] for volume in pod["volumes"]}
    assert claims <= {r["metadata"]["name"] for r in RESOURCES if r["kind"] == "PersistentVolumeClaim"}
    if name != "abslope-backup":
        assert mounts["store"]["mountPath"] == IMAGE["ABSLOPE_STORE"]
        assert mounts["store"].get("readOnly", False) == (name == "abslope")


def test_compose_publishes_on_localhost_alone_and_shares_the_store():
    assert [name for name, service in SERVICES.items() if "profiles" not in service] == ["service"]
    ports = [port for service in SERVICES.values() for port in service.get("ports", [])]
    assert ports == [f"127.0.0.1:8000:{IMAGE['ABSLOPE_PORT']}"]
    assert all(service["read_only"] for service in SERVICES.values())
    for name in OURS.keys() - {"outcomes", "ledger"}:
        assert SERVICES[name]["volumes"][0].split(":")[:2] == ["store", IMAGE["ABSLOPE_STORE"]]


def test_compose_has_a_database_for_the_ledger_and_keeps_the_key_apart_from_it():
    database = SERVICES["database"]
    documented = re.search(r"ABSLOPE_LEDGER=(postgresql[\w:/@]+)", (ROOT / "docs/deploy.md").read_text())[1]
    user = database["environment"]["POSTGRES_USER"]
    assert database["profiles"] == ["postgres"] and documented == f"postgresql://{user}@database/{user}"
    assert not any(volume.startswith("ledger:") for volume in database["volumes"])
    for service in (OURS["service"], OURS["outcomes"]):
        folder = Path(service["environment"]["ABSLOPE_LEDGER_KEY_FILE"]).parent
        assert f"ledger:{folder}" in service["volumes"] and "network_mode" not in service
        assert not service["environment"]["ABSLOPE_LEDGER"]


def test_requests_have_time_to_finish_before_the_kill():
    needed, pod = Settings.model_fields["shutdown_seconds"].default + CLOSE_SECONDS, PODS["abslope"]
    pause = int(pod["containers"][0]["lifecycle"]["preStop"]["exec"]["command"][1])
    assert pod["terminationGracePeriodSeconds"] > pause + needed
    assert int(SERVICES["service"]["stop_grace_period"].removesuffix("s")) > needed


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
