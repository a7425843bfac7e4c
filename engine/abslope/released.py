"""The import paths of earlier releases, kept alive for programs and pickles that name them."""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

# An old module has every public name of the modules that took its place; "old=new" adds a former name.
MOVED = {
    "abslope.model.schema": "abslope.schema.variables",
    "abslope.model.encoded": "abslope.schema.records",
    "abslope.model.forecast": "abslope.model.marginalisation.forecast",
    "abslope.model.summary": "abslope.model.document",
    "abslope.training.retrain": "abslope.retraining.job",
    "abslope.training.evaluation": "",
    "abslope.training.evaluation.plan": "abslope.evaluation.plan",
    "abslope.training.evaluation.results": "abslope.evaluation.results",
    "abslope.training.evaluation.run": "abslope.evaluation.run",
    "abslope.training.report": "",
    "abslope.training.report.page": "abslope.evaluation.report.page",
    "abslope_service.calls": "",
    "abslope_service.calls.results": "abslope_service.client.results",
    "abslope_service.server": "abslope_service.process.server",
}


class _OldPaths(MetaPathFinder, Loader):
    def find_spec(
        self, fullname: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        return ModuleSpec(fullname, self, is_package=not MOVED[fullname]) if fullname in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        names = vars(module)
        for entry in MOVED[module.__name__].split():
            old, renamed, new = entry.partition("=")
            if renamed:
                names[old] = names[new]
            else:
                names |= {name: value for name, value in vars(import_module(entry)).items() if name[0] != "_"}


def keep_old_paths() -> None:
    # First in line: an upgraded checkout may hold an old folder of bytecode, which would pass for a package.
    sys.meta_path.insert(0, _OldPaths())
