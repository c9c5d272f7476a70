"""The data and settings of a fit, and the figures that need them."""

import hashlib
import platform
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from importlib import metadata
from typing import Any

import numpy as np

from funcreg._version import __version__
from funcreg.data import Study
from funcreg.methods import Method
from funcreg.models import Problem, kind_of
from funcreg.parallel import Runner, single_threaded_blas
from funcreg.results.model import FittedModel, Plain, Record
from funcreg.tuning import Plan, Tuned
from funcreg.wording import series

# A reason that names a file names a subject, and would be counted apart from its like.
_PATH = re.compile(r"(?:no file matches|there is no file) .*?(?=; [^;/\\]* is (?:missing|zero)(?:;|$)|$)", re.DOTALL)
_LIBRARIES = ("numpy", "scipy", "pandas", "numba", "PyWavelets", "statsmodels")


@dataclass(frozen=True, eq=False)
class Training:
    """What the analyses that refit a model start from."""

    study: Study
    plan: Plan
    tuned: Tuned
    runner: Runner

    def workers(self, n_jobs: int | None, progress: bool | None) -> Runner:
        """The fit's own runner, but for what is given here."""
        return Runner(
            self.runner.n_jobs if n_jobs is None else n_jobs, self.runner.progress if progress is None else progress
        )

    @property
    def problem(self) -> Problem:
        return self.plan.problem(self.study, self.tuned.family)

    def model(self) -> FittedModel:
        study = self.study
        plan = self.plan
        tuned = self.tuned
        solution = tuned.solution
        methods = list({id(method): method for method in tuned.averaged or [tuned.method]}.values())
        description = series(list(dict.fromkeys(method.described_for(study.domains) for method in methods)))
        cv = plan.folding.cv
        with single_threaded_blas():
            deviance, null_deviance = self.problem.deviances(solution)
            statistics = solution.statistics | kind_of(study.schema.parsed).statistics(study, solution.coef)
        has_positives = study.schema.classes is not None and not study.schema.support.has_named_classes
        record = Record(
            method=series(list(dict.fromkeys(method.name for method in methods))),
            description=f"a weighted average of fits by {description}" if len(tuned.averaged) > 1 else description,
            references=list(dict.fromkeys(reference for method in methods for reference in method.references)),
            options=_options(methods),
            tuning={name: _plain(value) for name, value in tuned.tuning.items()},
            folding=plan.folding.describe(),
            cv_loss=tuned.cv_loss,
            rule=cv.rule,
            refit="average" if tuned.averaged else cv.refit,
            aggregate=cv.aggregate,
            nobs=len(study.kept),
            exclusions=dict(
                Counter(_PATH.sub("no image file", text) for text in study.excluded["reason"]).most_common()
            ),
            positives=int(np.count_nonzero(np.asarray(study.outcome))) if has_positives else None,
            r2=1 - deviance / null_deviance if np.isfinite(deviance) and 0 < null_deviance < np.inf else None,
            unpenalized=[name for name, free in zip(study.design.columns, plan.unpenalized, strict=False) if free],
            converged=bool(solution.converged),
            tol=float(plan.tol),
            seed=int(plan.seed),
            notes=list(dict.fromkeys(study.notes + tuned.notes)),
            warnings=list(dict.fromkeys(study.warnings + tuned.warnings)),
            versions=dict(_versions()),
            counts=tuned.family.counts(np.asarray(study.outcome)),
            groups=None if plan.folding.groups is None else len(np.unique(plan.folding.groups)),
            group_column=cv.groups if isinstance(cv.groups, str) else None,
        )
        # The layout that a saved model has, so that its predictions round alike.
        coef, params = np.ascontiguousarray(solution.coef, float), np.ascontiguousarray(solution.params, float)
        schema = replace(study.schema, domains=tuned.domains)
        parts = schema, tuned.family, coef, params, statistics, tuned.cv_results, record
        return FittedModel(*parts, variances=solution.variances, baseline=solution.baseline)

    def degrees_of_freedom(self) -> float | None:
        """Those of the fit to all rows at the chosen tuning, which stand for a median map's too."""
        if self.tuned.averaged or not self.tuned.family.has_degrees_of_freedom:
            return None
        with single_threaded_blas():
            fitter = self.plan.contenders(self.study)[self.tuned.contender].fitter()
            return fitter.degrees_of_freedom(self.tuned.setting, self.plan.tol)

    def count_seen(self, new: Study) -> int:
        """How many new rows have the image and outcome of a training row. Blank images say nothing of that."""

        def digests(study: Study) -> list[bytes]:
            images = (image for _, block in study.images.row_blocks() for image in block)
            rows = zip(images, np.zeros(len(study.kept)) if study.outcome is None else study.outcome, strict=True)
            packed = (np.append(image, y).astype("f4").tobytes() for image, y in rows if np.ptp(image))
            return [hashlib.sha256(row).digest() for row in packed]

        seen = set(digests(self.study))
        return sum(digest in seen for digest in digests(new))

    def misfit(self) -> float:
        """Minus twice the log likelihood, less what does not depend on the fit."""
        problem = self.problem
        count = problem.observations
        deviance = problem.deviances(self.tuned.solution)[0]
        if problem.family.has_dispersion:
            return float(count * np.log(deviance)) if deviance > 0 else -np.inf
        return deviance * count * float(problem.weights.mean())


@cache
def _versions() -> dict[str, str]:
    libraries = {name: metadata.version(name) for name in _LIBRARIES}
    return {"funcreg": __version__, "Python": platform.python_version()} | libraries


def _options(methods: Sequence[Method]) -> dict[str, str]:
    """Where there are several methods, each option bears the name of its own."""
    return {
        f"{method.name}.{name}" if len(methods) > 1 else name: str(value)
        for method in methods
        for name, value in method.options().items()
        if value is not None
    }


def _plain(value: Any) -> Plain:
    return value.item() if isinstance(value, np.generic) else value
