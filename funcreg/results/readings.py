"""What a report says about how to read its maps."""

from funcreg.bases.wavelets import finest_scale
from funcreg.geometry import nouns
from funcreg.results.model import FittedModel

WEIGHTS = (
    "How the model predicts, which is not where the signal is: a voxel can have weight only to cancel noise in "
    "others, and one with signal can have none."
)
PATTERN = (
    "Where the image varies with the model's image score, given any covariates (Haufe et al. 2014): it shows the "
    "signal and whatever is correlated with it, and a fit to noise has a pattern too."
)
PVALUES = (
    "Where a single voxel is associated with the outcome, given any covariates, at p ≤ 0.05 corrected for the whole "
    "image: the only one of these maps that is a test, though a voxel may only share in what happens elsewhere."
)
NO_PVALUES = "No single voxel is associated with the outcome at p ≤ 0.05, corrected for the whole image."
UNTESTED = "These describe the estimate, and are not a test: a map of noise has regions too."
LATTICE = (
    "The peaks of the weights lie on the wavelet's lattice, which starts at a corner of the image's box: shifting "
    "the box by a voxel or two can move them. Do not report their coordinates as the place of an effect."
)


def reworded(text: str, model: FittedModel) -> str:
    """A sentence of ours, with no name of the user's in it, about the model's own kind of place."""
    place, places = nouns(model.schema.domains)
    text = text.replace("a voxel", "an voxel") if place[0] in "aeiou" else text
    return text.replace("voxels", places).replace("voxel", place)


def caption(model: FittedModel, with_patterns: bool, with_pvalues: bool) -> str:
    """The units of the maps."""
    text = model.kind.wording.map_meaning
    if with_patterns:
        text = f"Weights: {text[0].lower()}{text[1:]} Pattern: the change in each voxel for one unit of the score."
    if model.record.is_penalised:
        subject = "The weights" if with_patterns or with_pvalues else "These"
        text += f" {subject} are penalised estimates: a voxel that has one need not be significant."
    if with_pvalues:
        sign = (
            "for all classes together" if model.family.reporting.predictors > 1 else "with the sign of the association"
        )
        text += f" Corrected p: 1.3 stands for 0.05 and 3 for 0.001, {sign}."
    return text


def has_lattice(model: FittedModel) -> bool:
    """Whether some image was decomposed into wavelets. A ``min_scale`` as fine as its voxels leaves it as it is."""
    scale = model.record.tuning.get("min_scale")
    finest = max(finest_scale(domain.mask.shape) for domain in model.schema.domains)
    # In an average over methods, an option bears its method's name.
    has_wavelet = any(name.rpartition(".")[2] == "wavelet" for name in model.record.options)
    return has_wavelet and not (isinstance(scale, int) and scale >= finest)
