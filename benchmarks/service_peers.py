"""What the service is measured against: a FastAPI route that only echoes, and MLServer."""

import json
import subprocess
import sys
from pathlib import Path
from typing import Any

from fastapi import FastAPI

MLSERVER_PACKAGES = ("mlserver==1.7.1", "mlserver-sklearn==1.7.1")
MLSERVER_ROUTE = "/v2/models/pipeline/infer"
# Run by MLServer's own Python, since a pickle is tied to the release of scikit-learn that wrote it.
FIT_PIPELINE = """
import joblib, numpy
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LassoCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
table = numpy.loadtxt("table.txt")
pipeline = make_pipeline(SimpleImputer(), StandardScaler(), LassoCV())
joblib.dump(pipeline.fit(table[:, 1:], table[:, 0]), "model.joblib")
"""

app = FastAPI()


@app.post("/echo")
async def echo(body: dict[str, Any]) -> dict[str, Any]:
    return body


def echo_command(port: int) -> list[str]:
    """Without the access log that the service has to write."""
    options = ["--app-dir", str(Path(__file__).parent), "--port", str(port), "--no-access-log"]
    return [sys.executable, "-m", "uvicorn", "service_peers:app", *options]


def mlserver_command(environment: Path, folder: Path, ports: list[int]) -> list[str]:
    """Installs MLServer in `environment` if need be, and fits a pipeline to `table.txt` in `folder`."""
    programs = environment.absolute() / "bin"
    if not (programs / "mlserver").exists():
        subprocess.run([sys.executable, "-m", "venv", environment], check=True)
        subprocess.run([programs / "pip", "install", "--quiet", *MLSERVER_PACKAGES], check=True)
    subprocess.run([programs / "python", "-c", FIT_PIPELINE], cwd=folder, check=True)
    # Its fastest arrangement on one core: inference in the server's own process, and no debug log.
    settings = dict(zip(("http_port", "grpc_port", "metrics_port"), ports, strict=True))
    model = {"name": "pipeline", "implementation": "mlserver_sklearn.SKLearnModel"}
    (folder / "settings.json").write_text(
        json.dumps(settings | {"host": "127.0.0.1", "parallel_workers": 0, "debug": False})
    )
    (folder / "model-settings.json").write_text(json.dumps(model | {"parameters": {"uri": "model.joblib"}}))
    return [str(programs / "mlserver"), "start", str(folder)]


def mlserver_body(row: list[float | None]) -> dict[str, Any]:
    return {"inputs": [{"name": "x", "datatype": "FP64", "shape": [1, len(row)], "data": row}]}
