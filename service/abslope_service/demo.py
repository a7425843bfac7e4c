"""The synthetic demonstration model: trained once, in another process, and kept in a cache.

Run as a module, this file trains it and writes it to standard output. Standard input ends once the sampler is
compiled.
"""

import hashlib
import os
import stat
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import abslope
from abslope.errors import AbslopeError
from abslope.files import write_atomically
from abslope.model.model import Model, load_model, parse_model
from abslope.store import Store
from abslope_service.console import say
from abslope_service.monitoring.logs import announce
from abslope_service.settings import Settings

_COMPILE_SAMPLER = "from abslope.fit.posterior.sampler import compile_sampler; compile_sampler()"


def demo_model() -> Model:
    name = f"demo-{_engine_digest()}.json"
    for folder in _cache_folders():
        with suppress(AbslopeError, OSError):  # absent or damaged
            return load_model(folder / name)
    announce("No model was given: training the demonstration model on a synthetic cohort (first start only).")
    content = _train_in_child()
    for folder in _cache_folders():
        with suppress(OSError):
            write_atomically(folder / name, content)
            announce(f"Kept in {folder} for later starts.")
            break
    return parse_model(content)


def model_named_by(settings: Settings) -> Model | None:
    """What a server would start with; None for a store with no live version."""
    if settings.model:
        return load_model(settings.model)
    if settings.store is None:
        return demo_model()
    store = Store(settings.store)
    version = store.live_version()
    return None if version is None else store.load(version)


def _engine_digest() -> str:
    """Changes with any upgrade of the code that makes the model."""
    digest = hashlib.sha256()
    for path in sorted(Path(abslope.__file__).parent.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:16]


def _cache_folders() -> Iterator[Path]:
    """The user's cache, then a private folder among the temporary files, for a user without a home."""
    with suppress(OSError, RuntimeError):
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "abslope"
        folder.mkdir(parents=True, exist_ok=True)
        yield folder
    if sys.platform != "win32":
        with suppress(OSError):
            folder = Path(tempfile.gettempdir()) / f"abslope-models-{os.getuid()}"
            folder.mkdir(mode=0o700, exist_ok=True)
            # Anyone can create that name first, and would then choose the model.
            status = folder.lstat()
            if stat.S_ISDIR(status.st_mode) and status.st_uid == os.getuid() and not status.st_mode & 0o077:
                yield folder


def _train_in_child() -> bytes:
    """So that the server itself never loads numba or scikit-learn.

    Compiling the posterior's sampler takes as long as all the rest, so a second child does that meanwhile.
    """
    with (
        tempfile.TemporaryFile() as output,
        _python("-c", _COMPILE_SAMPLER, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as compiler,
        _python("-m", __name__, stdin=compiler.stdout, stdout=output, stderr=subprocess.PIPE) as trainer,
    ):
        for line in trainer.stderr or ():
            announce(line.rstrip())
        if trainer.wait() != 0:
            raise AbslopeError("the demonstration model could not be trained; give a model with --model")
        output.seek(0)
        return output.read()


@contextmanager
def _python(*arguments: str, **streams: Any) -> Iterator["subprocess.Popen[str]"]:
    with subprocess.Popen(
        [sys.executable, "-P", *arguments], text=True, errors="replace", **streams
    ) as child:
        try:
            yield child
        finally:
            child.kill()


def _report(step: str) -> None:
    from abslope.training.forms import POSTERIOR_STEP

    say(step)
    if step == POSTERIOR_STEP:
        sys.stdin.read()


if __name__ == "__main__":
    from abslope.data.cohort import synthetic_cohort
    from abslope.training.train import train_model

    sys.stdout.buffer.write(train_model(synthetic_cohort(), progress=_report).to_bytes())
