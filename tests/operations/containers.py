"""The Dockerfile, the Compose file and the manifests, read as their engines would and run as processes.

A volume is a folder. A container's paths are rewritten to the folders that it mounts, and it may name no
other. A server is the one thing changed: it listens on a free port of loopback.
"""

import json
import os
import re
import shlex
import subprocess
from dataclasses import dataclass

import yaml

from servers import clean_environment, serve
from support import ABSLOPE, ROOT

DOCKERFILE = (ROOT / "Dockerfile").read_text().replace("\\\n", " ")
IMAGE = dict(re.findall(r"(\w+)=(\S+)", re.findall(r"^ENV .*", DOCKERFILE, re.M)[-1]))
MANIFESTS = sorted((ROOT / "deploy").rglob("*.yaml"))
RESOURCES = [resource for file in MANIFESTS for resource in yaml.safe_load_all(file.read_text())]


def instruction(name):
    return json.loads(re.search(rf"^{name} .*?(\[.*\])$", DOCKERFILE, re.M)[1])


def pod_of(spec):
    inner = spec.get("jobTemplate") or spec.get("template")
    return pod_of(inner["spec"]) if inner else spec


PODS = {
    resource["metadata"]["name"]: pod_of(resource["spec"])
    for resource in RESOURCES
    if resource["kind"] in ("Deployment", "CronJob", "Job", "Pod")
}


@dataclass(frozen=True)
class Container:
    words: list[str]
    environment: dict[str, str]
    mounts: dict[str, str]
    """The volume at each path."""
    read_only: set[str]
    folder: str = "/"
    networked: bool = True


def compose(**variables):
    def value(match):
        name, colon, default = match.groups()
        return variables.get(name) or default if colon else variables.get(name, default)

    def interpolated(node):
        if isinstance(node, dict):
            return {key: interpolated(each) for key, each in node.items()}
        if isinstance(node, list):
            return [*map(interpolated, node)]
        return re.sub(r"\$\{(\w+)(:?)-(.*?)\}", value, node) if isinstance(node, str) else node

    return interpolated(yaml.safe_load((ROOT / "docker-compose.yml").read_text()))["services"]


def compose_container(name, arguments=(), **variables):
    service = compose(**variables)[name]
    command = arguments or service.get("command", instruction("CMD"))
    volumes = [volume.split(":") for volume in service["volumes"]]
    return Container(
        service.get("entrypoint", instruction("ENTRYPOINT"))
        + (shlex.split(command) if isinstance(command, str) else command),
        service.get("environment", {}),
        {path: volume for volume, path, *_ in volumes},
        {volume for volume, _, *mode in volumes if mode == ["ro"]},
        service.get("working_dir", "/"),
        service.get("network_mode") != "none",
    )


def pod_container(name, secrets=None, **changes):
    """`changes` are an operator's edits of the container in the manifest."""
    container, environment = PODS[name]["containers"][0] | changes, {}
    maps = {each["metadata"]["name"]: each["data"] for each in RESOURCES if each["kind"] == "ConfigMap"}
    for source in container.get("envFrom", ()):
        environment |= maps[source["configMapRef"]["name"]]
    for variable in container.get("env", ()):
        secret = variable["valueFrom"]["secretKeyRef"]
        if secrets is not None and (secret["name"] in secrets or not secret.get("optional")):
            environment[variable["name"]] = secrets[secret["name"]][secret["key"]]
    volumes = {
        volume["name"]: volume.get("persistentVolumeClaim", {}).get("claimName", volume["name"])
        for volume in PODS[name]["volumes"]
    }
    mounts = [mount for mount in container["volumeMounts"] if mount["mountPath"] != "/tmp"]
    words = container.get("command", instruction("ENTRYPOINT")) + container.get("args", [])
    return Container(
        [word.replace("$$", "$") for word in words],
        environment,
        {mount["mountPath"]: volumes[mount["name"]] for mount in mounts},
        {volumes[mount["name"]] for mount in mounts if mount.get("readOnly")},
        container.get("workingDir", "/"),
    )


class Host:
    def __init__(self, folder):
        self.folder = folder
        program = self.volume("bin") / "abslope"
        program.write_text(f'#!/bin/sh\nexec {shlex.join(ABSLOPE)} "$@"\n')
        program.chmod(0o755)

    def volume(self, name):
        (self.folder / name).mkdir(parents=True, exist_ok=True)
        return self.folder / name

    def build(self):
        """Run the Dockerfile's last step, whose folders are what new named volumes start as."""
        step = re.findall(r"^RUN (.*)", DOCKERFILE, re.M)[-1].replace("/seed", str(self.folder))
        self.run(Container(["sh", "-c", step], {}, {}, set()))

    def start(self, container, **options):
        words, environment, folder = self._placed(container)
        assert container.networked or not any("://" in word for word in words)
        return subprocess.Popen(words, env=clean_environment(**environment), cwd=folder, text=True, **options)

    def run(self, container, given=None):
        """Run a container to its end and return what it printed."""
        before, pipes = (
            self._read_only(container),
            dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE),
        )
        with self.start(container, **pipes) as process:
            try:
                out, err = process.communicate(given, timeout=600)
            finally:
                process.kill()
        assert process.returncode == 0, err
        assert self._read_only(container) == before
        return out

    def serve(self, container):
        (program, command, *arguments), environment, folder = self._placed(container)
        assert command == "serve"
        environment |= {"ABSLOPE_HOST": "127.0.0.1", "ABSLOPE_PORT": 0}
        return serve(*arguments, env=environment, command=[program], cwd=folder)

    def _placed(self, container):
        def placed(text):
            for path, volume in container.mounts.items():
                if text == path or text.startswith(f"{path}/"):
                    return f"{self.volume(volume)}{text.removeprefix(path)}"
            return str(self.volume("unmounted")) if text in ("/", IMAGE["ABSLOPE_STORE"]) else text

        settings = {name: value for name, value in IMAGE.items() if name.startswith("ABSLOPE_")}

        environment = {name: placed(value) for name, value in (settings | container.environment).items()}
        words, folder = [*map(placed, container.words)], placed(container.folder)
        for text in (*words, *environment.values(), folder):
            assert not text.startswith("/") or text.startswith((str(self.folder), "/dev/stdin")), text
        return words, environment | {"PATH": f"{self.volume('bin')}{os.pathsep}{os.environ['PATH']}"}, folder

    def _read_only(self, container):
        files = (file for volume in container.read_only for file in self.volume(volume).rglob("*"))
        return {file: file.stat().st_mtime_ns for file in files}
