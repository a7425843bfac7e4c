"""The model being served, following the file or the store that it came from."""

import time
from pathlib import Path
from typing import Protocol

from abslope.demo import demo_model
from abslope.errors import AbslopeError
from abslope.model.model import Model, load_model
from abslope.store import Store
from abslope_service.monitoring.logs import log
from abslope_service.monitoring.metrics import Metrics
from abslope_service.settings import Settings

RETRY_SECONDS = 1.5


def model_named_by(settings: Settings) -> Model | None:
    """Return the model that a server would start with, or None for a store that has no live version."""
    if settings.model:
        return load_model(settings.model)
    if settings.store is None:
        return demo_model()
    store = Store(settings.store)
    version = store.live_version()
    return None if version is None else store.load(version)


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
        self.shadow: Model | None = None
        """The store's candidate, which answers into the ledger only."""
        self.shadow_problem: str | None = None
        self._has_ledger = bool(settings.ledger)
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
        except Exception as error:
            self._refuse(_cause(error))
        if isinstance(self._versions, Store) and not self.problem:
            self._refresh_shadow(self._versions)

    def _refresh_shadow(self, store: Store) -> None:
        """A shadow that cannot be used is left out. It never affects the live model or readiness."""
        try:
            version = store.shadow_version()
            if version and not self._has_ledger:
                raise AbslopeError(f"the shadow {version} answers into the ledger, but none is set")
            if version != (self.shadow and self.shadow.version):
                self.shadow = _warmed_up(store.load(version)) if version else None
                log("info", "shadow_changed", f"The shadow is {version or 'off'}", shadow_version=version)
            self.shadow_problem = None
        except Exception as error:
            if _cause(error) != self.shadow_problem:
                log("error", "shadow_refused", _cause(error))
            self.shadow, self.shadow_problem = None, _cause(error)

    def fall_back_on(self, model: Model) -> None:
        """Serve the model that the other workers loaded, because this worker found none."""
        self._adopt(model)
        self._retry_at = 0.0
        self.refresh()

    def _adopt(self, model: Model) -> None:
        _warmed_up(model)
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


def _warmed_up(model: Model) -> Model:
    """Fill the model's caches before a caller waits on them. This also shows that it can answer."""
    model.predict([{}])
    return model


def _cause(error: Exception) -> str:
    """A file can pass its checks and still hold numbers that cannot be used, so any error is expected."""
    known = isinstance(error, AbslopeError | OSError)
    return str(error) if known else f"the model fails with {type(error).__name__}"
