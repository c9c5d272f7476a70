"""What the user holds, and its file format."""

from funcreg.data import Study
from funcreg.parallel import Runner
from funcreg.results.image_on_scalar import ImageOnScalarResult
from funcreg.results.model import Model
from funcreg.results.scalar_on_image import ScalarOnImageResult
from funcreg.results.training import Training
from funcreg.tuning import Plan, Tuned

__all__ = ["ImageOnScalarResult", "ScalarOnImageResult", "make_result"]


def make_result(study: Study, plan: Plan, tuned: Tuned, runner: Runner) -> ScalarOnImageResult | ImageOnScalarResult:
    """The result of a fit, which keeps its training data for the analyses that refit."""
    training = Training(study, plan, tuned, runner)
    return _wrap(training.model(), training)


def _wrap(model: Model, training: Training | None) -> ScalarOnImageResult | ImageOnScalarResult:
    return (ImageOnScalarResult if model.schema.image_response else ScalarOnImageResult)(model, training)
