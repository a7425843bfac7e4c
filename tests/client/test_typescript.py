"""Clients generated from the OpenAPI document compile under `tsc --strict` and call a real server."""

import json
import re
import shutil
import subprocess
from pathlib import Path

import httpx
import pytest

from servers import serve
from support import ROOT, unavailable

KEY = "a-key-for-generated-clients"
SOURCES = Path(__file__).with_name("typescript")
GENERATORS = {
    "openapi-typescript": "openapi.json --output generated/schema.ts",
    "swagger-typescript-api": "generate --path openapi.json --output generated --name api.ts",
}
PATIENT = {"Age": 54, "HR": 118, "SBP": 85}


@pytest.fixture(scope="module")
def url(linear_model, tmp_path_factory):
    path = tmp_path_factory.mktemp("model") / "model.json"
    linear_model.save(path)
    with serve("--model", path, env={"ABSLOPE_API_KEYS": KEY}) as server:
        yield server.url


def run(folder, *command):
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.parametrize("key", [KEY, "none"], ids=["with the model's inputs", "without a key"])
def test_generated_clients_compile_and_get_the_models_answers(url, linear_model, tmp_path, key):
    if not (shutil.which("node") and (SOURCES / "node_modules").is_dir()):
        unavailable("Node.js, with `npm ci` run in tests/client/typescript,")
    shutil.copytree(SOURCES, tmp_path, dirs_exist_ok=True, ignore=shutil.ignore_patterns("node_modules"))
    (tmp_path / "node_modules").symlink_to(SOURCES / "node_modules")
    document = httpx.get(f"{url}/openapi.json", headers={"Authorization": f"Bearer {key}"}, trust_env=False)
    (tmp_path / "openapi.json").write_bytes(document.content)
    for generator, arguments in GENERATORS.items():
        run(tmp_path, f"node_modules/.bin/{generator}", *arguments.split())
    # This generator switches checking off in its own output, which would hide a broken type.
    generated = tmp_path / "generated/api.ts"
    generated.write_text(generated.read_text(encoding="utf-8").replace("@ts-nocheck", ""), encoding="utf-8")
    callers = [f"with-{generator}.ts" for generator in GENERATORS]
    page = (ROOT / "docs/integration.md").read_text(encoding="utf-8")
    [example] = re.findall(r"```ts\n(.*?)```", page, re.S)
    (tmp_path / "generated/example.ts").write_text(
        example.replace("http://127.0.0.1:8000", url), encoding="utf-8"
    )
    callers.append("generated/example.ts")
    options = "--strict --target es2022 --module nodenext --skipDefaultLibCheck"
    run(tmp_path, "node_modules/.bin/tsc", *options.split(), *callers)

    answer = linear_model.predict(PATIENT, explain=True)
    for generator in GENERATORS:
        script = f"""import {{ calls }} from "./with-{generator}.js";
            console.log(JSON.stringify(await calls({json.dumps(url)}, {json.dumps(KEY)})));"""
        assert json.loads(run(tmp_path, "node", "--input-type=module", "--eval", script)) == {
            "risk": answer.risk_below["100"],
            "board": [["a1", answer.evidence[0].effect], ["a2", "Temp"]],
            "refused": "Temp",
            "version": linear_model.version,
        }
