"""Refit a user's own model in R, and say whether the two agree."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from funcreg.arguments import as_number
from funcreg.geometry import column_slices
from funcreg.r import session
from funcreg.r.refits import CannotFit, Refit, refit
from funcreg.results import Training, training_of

_COLUMNS = ["difference", "agrees"]


@dataclass(frozen=True, eq=False, repr=False)
class CrossCheck:
    """What `crosscheck` found.

    Attributes
    ----------
    verdict : {"agrees", "disagrees", "R cannot fit this model"}
    table : DataFrame
        For each map, each coefficient and the fitted values: the largest ``difference`` from R,
        relative to R's largest value, and whether it ``agrees``. Empty when R cannot fit the model.
    reference : str or None
        The R package that refitted the model.
    notes : tuple of str
        Why R cannot fit the model or is known to be wrong on it, and what was done about that.
    """

    verdict: str
    table: pd.DataFrame
    reference: str | None
    tolerance: float
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        if self.reference is None:
            return "\n".join(self.notes)
        heading = f"The fit {self.verdict} with R's {self.reference}, at a tolerance of {self.tolerance:g}."
        return "\n".join([heading, "", self.table.to_string(float_format="{:.1e}".format), "", *self.notes]).rstrip()


def crosscheck(fit: Any, tolerance: float = 1e-3) -> CrossCheck:
    """Refit a model in R at its chosen tuning parameters, and compare the two.

    Wavelet models go to refund.wave, and `FSGL` and `TVL1` to fsgl. Where refund.wave is missing,
    cannot fit the model or is known to be wrong on it, the notes say which, and glmnet or pls
    refits the model on funcreg's wavelet coefficients.

    Parameters
    ----------
    fit : result of `funcreg.fit`
        R needs its data, so a loaded one must have been saved with ``data=True``.
    tolerance : float
        The largest relative difference that counts as agreement. The default suits the default
        ``tol`` of `funcreg.fit`; with ``tol=1e-10`` there, expect 1e-6.

    Raises
    ------
    ImportError
        If R, rpy2 or a package is missing. The message says what to install.
    """
    training = training_of(fit, "crosscheck")
    tolerance = as_number("tolerance", tolerance, above=0)
    try:
        theirs = refit(training)
    except (CannotFit, session.RError) as error:
        reason = f"it stopped with the error {str(error)!r}" if isinstance(error, session.RError) else error
        verdict = "R cannot fit this model"
        return CrossCheck(verdict, pd.DataFrame(columns=_COLUMNS), None, tolerance, (f"{verdict}: {reason}.",))
    differences = pd.Series(_differences(fit, training, theirs))
    table = pd.DataFrame(dict(zip(_COLUMNS, (differences, differences <= tolerance), strict=True)))
    agrees = table["agrees"].all()
    notes = theirs.notes
    if len(fit.cv_results):
        notes += ("R fitted the chosen tuning parameters; it did not repeat the cross-validation.",)
    if not agrees and training.plan.tol > 1e-10:
        notes += (f"The fit was solved to tol={training.plan.tol:g}. Try tol=1e-10 to rule that out as the cause.",)
    return CrossCheck("agrees" if agrees else "disagrees", table, theirs.reference, tolerance, notes)


def _differences(fit: Any, training: Training, theirs: Refit) -> dict[str, float]:
    """Taken from ``maps`` and ``params``, since those are what the user goes on to report."""
    study = training.study
    family = training.tuned.family
    # A value of about zero is judged against one that would move the predictor by a tenth of its unit.
    least = 0.1 * family.unit(np.asarray(study.outcome), study.weights)
    differences = {}
    coef = []
    for domain, columns in zip(study.domains, column_slices(study.domains), strict=True):
        ours = fit.maps[domain.name]
        floor = least / study.images.columns(columns).std(axis=0).sum()
        differences[f"map of {domain.name}"] = _relative(ours, domain.unmask(theirs.coef[columns]), floor)
        coef.append(ours[domain.mask])
    design = study.design.matrix
    params = fit.params.to_numpy()
    sizes = np.sqrt((design**2).mean(axis=0))
    for name, ours, value, size in zip(fit.params.index, params, theirs.params, sizes, strict=True):
        differences[f"coefficient of {name}"] = _relative(ours, value, least / size)
    fitted = [
        family.mean(study.offset + design @ scalars + study.images.times(voxels))
        for scalars, voxels in ((params, np.concatenate(coef)), (theirs.params, theirs.coef))
    ]
    return differences | {"fitted values": _relative(fitted[0], fitted[1], least)}


def _relative(ours: np.ndarray, theirs: np.ndarray, floor: float) -> float:
    return float(np.abs(ours - theirs).max() / max(np.abs(theirs).max(), floor))
