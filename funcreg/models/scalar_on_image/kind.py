"""A map for each image, and a coefficient for each covariate."""

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np

from funcreg.data import Design, Schema, Study
from funcreg.errors import InputError
from funcreg.families import Family, Support
from funcreg.families.scores import Scorer
from funcreg.geometry import Domain, column_slices
from funcreg.models.designs import without_covariates
from funcreg.models.kind import ModelKind, Wording
from funcreg.models.problem import Solution
from funcreg.models.scalar_on_image.pattern import patterns
from funcreg.models.scalar_on_image.problem import ScalarProblem
from funcreg.solvers.maps import each_map


class ScalarOnImage(ModelKind):
    name = "scalar-on-image"
    wording = Wording(
        title="Scalar-on-image regression",
        map_meaning="The change in the linear predictor for one unit of each voxel.",
        question="whether the image predicts the outcome",
        baseline="the covariates alone",
        bare_baseline="a model without the image",
        no_pattern="This model was saved without its patterns, by an earlier funcreg, and they need the training "
        "data. Refit it with fr.fit, and save it again.",
        gaps="missing values were filled with the mean of each fold's training rows",
    )
    compared = ("covariates", "image", "both")
    baseline = "covariates"
    baseline_is_covariates = True

    def unpenalized(self, names: Sequence[str], design: Design) -> np.ndarray:
        if list(names) != ["Intercept"]:
            raise InputError("unpenalized applies only when the image is the response. Here no covariate is penalised.")
        return np.ones(len(design.columns), bool)

    def default_method(self, schema: Schema, unpenalized: np.ndarray) -> str:
        return "waveletnet" if all(domain.geometry.is_array for domain in schema.domains) else "auto"

    def problem(
        self,
        study: Study,
        family: Family,
        unpenalized: np.ndarray,
        among_families: bool = False,
        groups: np.ndarray | None = None,
    ) -> ScalarProblem:
        return ScalarProblem.of(study, family, among_families)

    def shapes(self, schema: Schema) -> tuple[tuple[int, ...], tuple[int, ...]]:
        maps = (len(schema.class_names),) * (schema.support is Support.CATEGORIES)
        return (*maps, sum(domain.size for domain in schema.domains)), (*maps, len(schema.columns))

    def map_domains(self, schema: Schema, family: Family) -> dict[str, Domain]:
        return {name: domain for domain in schema.domains for name in family.map_names(domain.name)}

    def split(self, schema: Schema, values: np.ndarray) -> Sequence[np.ndarray]:
        return [one[voxels] for voxels in column_slices(schema.domains) for one in np.atleast_2d(values)]

    def column_maps(self, columns: Sequence[str]) -> list[str]:
        return []

    def linear_predictor(self, study: Study, coef: np.ndarray, params: np.ndarray) -> np.ndarray:
        return study.offset + params @ study.design.matrix.T + each_map(study.images.times, coef)

    def statistics(self, study: Study, coef: np.ndarray) -> dict[str, np.ndarray]:
        return {"pattern": patterns(study, coef)}

    def describe_unpenalized(self, columns: Sequence[str]) -> list[str]:
        return ["Covariates were fitted jointly, without a penalty."] * any(name != "Intercept" for name in columns)

    def observed(self, study: Study) -> dict[str, np.ndarray]:
        return study.schema.support.columns(np.asarray(study.outcome))

    def tuned_versions(self, train: Study) -> list[Study]:
        return [train, without_covariates(train)]

    def held_out(self, train: Study, test: Study, family: Family, tune: Callable[[Study], Solution]) -> np.ndarray:
        """Each test row's forecast."""
        pairs = [
            (test, ScalarProblem.of(train, family).without_image()),
            (without_covariates(test), tune(without_covariates(train))),
            (test, tune(train)),
        ]
        return np.array(
            [family.forecast(self.linear_predictor(study, fit.coef, fit.params), fit.baseline) for study, fit in pairs]
        )

    def nudged(self, family: Family, test: Study, values: np.ndarray, noise: np.ndarray) -> np.ndarray:
        shares = test.weights / test.weights.sum()
        return np.array([family.nudged(np.asarray(test.outcome), forecast, shares, noise) for forecast in values])

    def predictions(self, family: Family, values: np.ndarray) -> np.ndarray:
        return family.mean(values)

    def prediction_columns(self, family: Family, predictions: np.ndarray) -> dict[str, np.ndarray]:
        """For named classes: the number of each model's typical class, and then its probability of each."""
        if not family.support.has_named_classes:
            return super().prediction_columns(family, predictions)
        models = dict(zip(self.compared, predictions, strict=True))
        return {name: family.typical_class(values) for name, values in models.items()} | {
            f"{name}[{label}]": column
            for name, values in models.items()
            for label, column in zip(family.class_names, values.T, strict=True)
        }

    def scorers(self, family: Family, test: Study, values: np.ndarray) -> list[Scorer]:
        problem = ScalarProblem.of(test, family)
        # Where an offset is in the outcome's units, it is a prediction like any other, and earns its share.
        null = cache(lambda: problem.null_predictor(with_offset=not family.scored_by.is_linear))
        return [family.scorer(problem.outcome, eta, null, test.weights) for eta in values]
