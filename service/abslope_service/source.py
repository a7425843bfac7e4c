"""The model being served, following the file or the store that it came from."""

import time
from pathlib import Path
from typing import Protocol

from abslope.errors import AbslopeError
from abslope.model.model import Model, load_model
from abslope.store import Store
from abslope_service.monitoring.logs import log
from abslope_service.monitoring.metrics import Metrics
from abslope_service.settings import Settings

RETRY_SECONDS = 1.5


class _Versions(Protocol):
    def live_version(self) -> str | None: ...

    def load(self, version: str, /) -> Model: ...


class _File:
    """A model file seen as a store of one version, which changes whenever the file does."""

    def __init__(self, path: Path) -> None:
        self._path = path

    def live_version(self) -> str:
        status = self._path.stat()
        return f"{status.st_ino} {status.st_size} {status.st_mtime_ns} {status.st_ctime_ns}"

    def load(self, _version: str, /) -> Model:
        return load_model(self._path)


class ModelSource:
    def __init__(self, settings: Settings, metrics: Metrics, model: Model | None = None) -> None:
        self._metrics = metrics
        self.model = model
        self.problem: str | None = None
        """Why the model that should be live is not."""
        self._versions: _Versions | None = None
        self._loaded: str | None = None
        self._retry_at = 0.0
        if model is None and settings.store:
            self._versions = Store(settings.store)
        elif model is None and settings.model:
            self._versions = _File(settings.model)
        self.refresh()
        if self.model is None and self.problem is None:
            log("warning", "model_awaited", f"The store {settings.store} has no live version")

    def version(self) -> str | None:
        return self.model.version if self.model else None

    def refresh(self) -> None:
        """Take up a new model if there is one. Whatever goes wrong, the current one keeps serving."""
        if self._versions is None or time.monotonic() < self._retry_at:
            return
        try:
            version = self._versions.live_version()
            if version is None and self.model is not None:
                raise AbslopeError("the store is gone or has lost its live version")
            if version is not None and version != self._loaded:
                self._adopt(self._versions.load(version))
                self._loaded = version
            self.problem = None
        except (AbslopeError, OSError) as error:
            self._refuse(str(error))
        except Exception as error:  # a file can pass its checks and still hold numbers that cannot be used
            self._refuse(f"the model fails with {type(error).__name__}")

    def fall_back_on(self, model: Model) -> None:
        """Serve the model that the other workers loaded, because this worker found none."""
        self._adopt(model)
        self._retry_at = 0.0
        self.refresh()

    def _adopt(self, model: Model) -> None:
        model.predict([{}])  # fills its caches before the first caller waits on them
        if self.model is None or model.version != self.model.version:
            self.model = model
            kind = "SYNTHETIC model" if model.synthetic else "model"
            log("info", "model_loaded", f"Serving {kind} {model.version}", model_version=model.version)

    def _refuse(self, problem: str) -> None:
        if problem != self.problem:
            log("error", "model_refused", problem, model_version=self.version())
            self._metrics.count("model_load_failures")
        self.problem = problem
        self._retry_at = time.monotonic() + RETRY_SECONDS
