"""The import paths and class names of earlier releases, kept alive for programs and pickles."""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from types import ModuleType

# An old module has every public name of the one that took its place. None is a package that is gone.
MOVED = {
    "abslope.model.schema": "abslope.schema.variables",
    "abslope.model.encoded": "abslope.schema.records",
    "abslope.model.forecast": "abslope.model.marginalisation.forecast",
    "abslope.model.summary": "abslope.model.document",
    "abslope.schema.cautions": "abslope.schema.warning_codes",
    "abslope.data.traumabase": "abslope.schema.traumabase",
    "abslope.training.retrain": "abslope.retraining.job",
    "abslope.training.gate": "abslope.retraining.gate",
    "abslope.training.evaluation": None,
    "abslope.training.evaluation.plan": "abslope.evaluation.plan",
    "abslope.training.evaluation.results": "abslope.evaluation.results",
    "abslope.training.evaluation.run": "abslope.evaluation.run",
    "abslope.training.evaluation.uncertainty": "abslope.scoring.uncertainty",
    "abslope.evaluation.uncertainty": "abslope.scoring.uncertainty",
    "abslope.evaluation.metrics": "abslope.scoring.metrics",
    "abslope.evaluation.compatibility": "abslope.data.compatibility",
    "abslope.evaluation.answering": "abslope.scoring.answering",
    "abslope.training.report": None,
    "abslope.training.report.page": "abslope.evaluation.report.page",
    "abslope_service.calls": None,
    "abslope_service.calls.results": "abslope_service.client.results",
    "abslope_service.server": "abslope_service.process.server",
}
# By a module's released path: former names and today's, as `name` or as `module:name`.
RENAMED = {
    "abslope.evaluation.verdict": {
        "Finding": "Conclusion",
        "judge_validation": "judge",
        "judge_risk": "abslope.evaluation.conclusions:judge_risk",
    },
    "abslope.fit.coding": {"Coding": "DummyCoding"},
    "abslope.fit.posterior.evidence": {"Evidence": "CompressedLikelihood"},
    "abslope.evaluation.results": {
        name: f"abslope.scoring.results:{name}"
        for name in (
            "CalibrationPoint",
            "Coverage",
            "CutOff",
            "LoneReading",
            "LoneReadingAudit",
            "NetBenefit",
            "RiskScore",
        )
    },
    "abslope.model.document": {"Document": "ModelFile", "Coding": "ColumnCoding"},
    "abslope.model.summary": {"Document": "ModelFile", "Coding": "ColumnCoding"},
    "abslope.schema.cautions": {"Caution": "CodedWarning"},
    "abslope.store": {"Record": "StoreState"},
    "abslope.study.presets": {"Plan": "StudyPlan"},
    "abslope.study.settings": {"Plan": "StudyPlan"},
    "abslope.study.summary": {
        "Estimate": "MeanWithError",
        "Summary": "SettingSummary",
        "Overall": "MethodSummary",
    },
    "abslope.study.trial": {"Outcome": "FinishedRun"},
    "abslope.training.retrain": {"Outcome": "GateDecision"},
    "abslope.training.gate": {"Reason": "RefusalReason", "Scores": "HeldOutScores"},
    "abslope.retraining.gate": {"Objection": "RefusalReason", "Standing": "ModelScores"},
    "abslope.training.evaluation.plan": {"Plan": "EvaluationPlan"},
    "abslope.training.evaluation.results": {"Tally": "SelectionCount"},
    "abslope.training.evaluation.uncertainty": {"Estimate": "IntervalEstimate"},
}


def keep_old_paths() -> None:
    # First in line: an upgraded checkout may hold an old folder of bytecode, which would pass for a package.
    sys.meta_path.insert(0, _OldPaths())


class _OldPaths(MetaPathFinder, Loader):
    def find_spec(
        self, fullname: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if fullname in MOVED:
            return ModuleSpec(fullname, self, is_package=MOVED[fullname] is None)
        spec = PathFinder.find_spec(fullname, path) if fullname in RENAMED else None
        if spec and isinstance(spec.loader, SourceFileLoader):
            spec.loader = _WithFormerNames(fullname, spec.loader.path)
        return spec

    def exec_module(self, module: ModuleType) -> None:
        if home := MOVED[module.__name__]:
            names = vars(import_module(home))
            vars(module).update({name: names[name] for name in names if not name.startswith("_")})
        _add_former_names(module)


class _WithFormerNames(SourceFileLoader):
    def exec_module(self, module: ModuleType) -> None:
        super().exec_module(module)
        _add_former_names(module)


def _add_former_names(module: ModuleType) -> None:
    for former, place in RENAMED.get(module.__name__, {}).items():
        home, _, name = place.rpartition(":")
        setattr(module, former, getattr(import_module(home) if home else module, name))
