"""refund.wave's functions, with its arguments, defaults and parameter scales."""

from typing import Any

import numpy as np

from funcreg.arguments import as_grid, as_number, as_tolerance, check_choice
from funcreg.bases.wavelets import finest_scale
from funcreg.errors import InputError
from funcreg.families import Family, resolve_family
from funcreg.methods import WaveletPCR, WaveletPLS
from funcreg.r import defects
from funcreg.r.glmnet import GlmnetScale
from funcreg.r.inputs import make_study, numbers, outcome_vector, refuse
from funcreg.r.wavelet_model import PermutationFit, WaveletFit, WaveletModel, warn_of


def wnet(
    y: Any,
    xfuncs: Any,
    covt: Any = None,
    min_scale: Any = 0,
    nfeatures: Any = None,
    alpha: Any = 1,
    lambda_: Any = None,
    standardize: bool = False,
    pen_covt: bool = False,
    filter_number: int = 10,
    wavelet_family: str = "DaubLeAsymm",
    family: str = "gaussian",
    nfold: int = 5,
    nsplit: int = 1,
    store_cv: bool = True,
    store_glmnet: bool = False,
    seed: int | None = None,
    *,
    folds: Any = None,
    tol: float = 1e-9,
    **unsupported: Any,
) -> WaveletFit:
    """The elastic net on wavelet coefficients, as refund.wave's ``wnet``.

    Parameters
    ----------
    y : array, (n,)
    xfuncs : array, (n, ...)
        Curves or images, of any shape.
    covt : array, (n,) or (n, q), optional
    min_scale, nfeatures, alpha, lambda_ : number or sequence
        Sequences are compared by cross-validation. ``alpha`` and ``lambda_`` are glmnet's. Without
        ``lambda_``, 100 values are spaced evenly between the ends of glmnet's own path.
    standardize, pen_covt : bool
        Whether the penalty sees each column over its SD, and whether it covers the covariates.
    filter_number, wavelet_family
        wavethresh's "DaubLeAsymm" 4 to 10, or "DaubExPhase" 1 to 10.
    family : {"gaussian", "binomial", "poisson"}
    nfold, nsplit, seed : int
        The folds are those that R draws from the same seed.
    store_cv : bool
        False keeps only the least value of ``cv_table``. Unlike R, the default keeps the table.
    store_glmnet : bool
        Must be False.
    folds : array, (n,), optional
        A label for each row, in place of drawn folds.
    tol : float
        As in `funcreg.fit`.
    """
    refuse("wnet", unsupported | ({"store_glmnet=True": True} if store_glmnet else {}))
    options = standardize, pen_covt, filter_number, wavelet_family
    model = _net(y, xfuncs, covt, min_scale, nfeatures, alpha, lambda_, family, tol, *options)
    return model.fit(nfold, nsplit, seed, folds, store_cv)


def wcr(
    y: Any,
    xfuncs: Any,
    min_scale: Any,
    nfeatures: Any,
    ncomp: Any,
    method: str = "pcr",
    mean_signal_term: bool = False,
    covt: Any = None,
    filter_number: int = 10,
    wavelet_family: str = "DaubLeAsymm",
    family: str = "gaussian",
    cv1: bool = False,
    nfold: int = 5,
    nsplit: int = 1,
    store_cv: bool = True,
    store_glm: bool = False,
    seed: int | None = None,
    *,
    folds: Any = None,
    tol: float = 1e-9,
    **unsupported: Any,
) -> WaveletFit:
    """Sparse principal component regression or PLS on wavelet coefficients, as refund.wave's ``wcr``.

    Parameters
    ----------
    min_scale, nfeatures, ncomp : int or sequence
        Sequences are compared by cross-validation.
    method : {"pcr", "pls"}
    mean_signal_term : bool
        Add each image's mean as the first covariate.
    cv1 : bool
        Cross-validate even a single candidate.
    store_glm : bool
        Must be False.
    y, xfuncs, covt, filter_number, wavelet_family, family, nfold, nsplit, store_cv, seed, folds, tol
        As for `wnet`.
    """
    refuse("wcr", unsupported | ({"store_glm=True": True} if store_glm else {}))
    options = mean_signal_term, filter_number, wavelet_family
    model = _components(y, xfuncs, covt, min_scale, nfeatures, ncomp, method, family, tol, *options)
    fit = model.fit(nfold, nsplit, seed, folds, store_cv, always=cv1)
    if mean_signal_term:
        warn_of(defects.MEAN_SIGNAL)
    columns = model.study.design.matrix[:, 1:], model.study.images.dense()
    # The training rows of a fold are not centred even when the whole data are.
    if columns[0].size and (fit.cv_table is not None or not all(map(_is_centred, columns))):
        warn_of(defects.UNCENTRED)
    return fit


def wnet_perm(
    y: Any,
    xfuncs: Any,
    min_scale: Any = 0,
    nfeatures: Any = None,
    alpha: Any = 1,
    lambda_: Any = None,
    covt: Any = None,
    nrep: int = 1,
    nsplit: int = 1,
    nfold: int = 5,
    nperm: int = 20,
    perm_method: str | None = None,
    family: str = "gaussian",
    seed_real: int | None = None,
    seed_perm: int | None = None,
    *,
    standardize: bool = False,
    filter_number: int = 10,
    wavelet_family: str = "DaubLeAsymm",
    folds: Any = None,
    tol: float = 1e-7,
    n_jobs: int = 1,
    **unsupported: Any,
) -> PermutationFit:
    """Refer the least CV criterion of `wnet` to that of permuted data, as refund.wave's ``wnet.perm``.

    The parameters not listed here are those of `wnet`.

    Parameters
    ----------
    nrep : int
        The real data's criterion is averaged over this many draws of the folds.
    nperm : int
    perm_method : {"responses", "y.residuals", "x.residuals"}, optional
        By default "responses" without covariates, and "x.residuals" with them.
    seed_real, seed_perm : int, optional
        The seeds of the folds and of the permutations. The permutations are not R's.
    n_jobs : int
        The number of workers; -1 is one for each core.
    """
    refuse("wnet_perm", unsupported)
    options = standardize, False, filter_number, wavelet_family
    model = _net(y, xfuncs, covt, min_scale, nfeatures, alpha, lambda_, family, tol, *options)
    return model.permute(nrep, nsplit, nfold, nperm, perm_method, seed_real, seed_perm, folds, n_jobs)


def wcr_perm(
    y: Any,
    xfuncs: Any,
    min_scale: Any = 0,
    nfeatures: Any = None,
    ncomp: Any = None,
    method: str = "pcr",
    covt: Any = None,
    nrep: int = 1,
    nsplit: int = 1,
    nfold: int = 5,
    nperm: int = 20,
    perm_method: str | None = None,
    family: str = "gaussian",
    seed_real: int | None = None,
    seed_perm: int | None = None,
    *,
    cv1: bool = True,
    filter_number: int = 10,
    wavelet_family: str = "DaubLeAsymm",
    folds: Any = None,
    tol: float = 1e-7,
    n_jobs: int = 1,
    **unsupported: Any,
) -> PermutationFit:
    """Refer the least CV criterion of `wcr` to that of permuted data, as refund.wave's ``wcr.perm``.

    The parameters are those of `wcr` and `wnet_perm`. ``nfeatures`` and ``ncomp`` must be given.
    A single candidate is always cross-validated.
    """
    refuse("wcr_perm", unsupported | ({} if cv1 else {"cv1=False": False}))
    options = False, filter_number, wavelet_family
    model = _components(y, xfuncs, covt, min_scale, nfeatures, ncomp, method, family, tol, *options)
    if covt is not None:
        warn_of(defects.UNCENTRED)
    return model.permute(nrep, nsplit, nfold, nperm, perm_method, seed_real, seed_perm, folds, n_jobs)


def _net(
    y: Any,
    xfuncs: Any,
    covt: Any,
    min_scale: Any,
    nfeatures: Any,
    alpha: Any,
    lambda_: Any,
    family: str,
    tol: float,
    standardize: bool,
    pen_covt: bool,
    filter_number: int,
    wavelet_family: str,
) -> WaveletModel:
    y, xfuncs, covariates, resolved = _data(y, xfuncs, covt, family)
    check_choice("standardize", standardize, (True, False))
    method = GlmnetScale(
        lam=as_grid("lambda_", lambda_),
        l1_ratio=as_grid("alpha", alpha, optional=False, most=1),
        n_features=as_grid("nfeatures", nfeatures, least=1, most=xfuncs[0].size + 1, whole=True),
        standardize=standardize,
        **_basis(xfuncs, min_scale, filter_number, wavelet_family),
    )
    images = {"xfuncs": xfuncs}
    if pen_covt:
        if nfeatures is not None:
            raise InputError("pen_covt=True does not go with nfeatures, which would screen the covariates. Give one.")
        # An image of one voxel is its own wavelet coefficient.
        images |= {f"covt{at}": column[:, None] for at, column in enumerate(covariates.T, 1)}
    study = make_study(y, images, None if pen_covt else covariates, resolved.support)
    return WaveletModel(study, method, resolved, ("min_scale", "n_features", "l1_ratio", "lam"), as_tolerance(tol))


def _components(
    y: Any,
    xfuncs: Any,
    covt: Any,
    min_scale: Any,
    nfeatures: Any,
    ncomp: Any,
    method: str,
    family: str,
    tol: float,
    mean_signal_term: bool,
    filter_number: int,
    wavelet_family: str,
) -> WaveletModel:
    y, xfuncs, covariates, resolved = _data(y, xfuncs, covt, family)
    check_choice("method", method, ("pcr", "pls"))
    components = (WaveletPCR if method == "pcr" else WaveletPLS)(
        n_components=as_grid("ncomp", ncomp, optional=False, least=1, whole=True),
        n_features=as_grid("nfeatures", nfeatures, optional=False, least=1, most=xfuncs[0].size + 1, whole=True),
        **_basis(xfuncs, min_scale, filter_number, wavelet_family),
    )
    if mean_signal_term:
        covariates = np.column_stack([xfuncs.reshape(len(y), -1).mean(axis=1), covariates])
    study = make_study(y, {"xfuncs": xfuncs}, covariates, resolved.support)
    return WaveletModel(study, components, resolved, ("min_scale", "n_features", "n_components"), as_tolerance(tol))


def _data(y: Any, xfuncs: Any, covt: Any, family: str) -> tuple[Any, np.ndarray, np.ndarray, Family]:
    check_choice("family", family, ("gaussian", "binomial", "poisson"))
    y = outcome_vector("y", y)
    xfuncs = numbers("xfuncs", xfuncs, len(y))
    if not 2 <= xfuncs.ndim <= 4:
        raise InputError(f"xfuncs has shape {xfuncs.shape}. Give a 1D, 2D or 3D image for each row, subjects first.")
    covariates = np.empty((len(y), 0)) if covt is None else numbers("covt", covt, len(y)).reshape(len(y), -1)
    return y, xfuncs, covariates, resolve_family(family)[0]


def _basis(xfuncs: np.ndarray, min_scale: Any, filter_number: int, wavelet_family: str) -> dict[str, Any]:
    check_choice("wavelet_family", wavelet_family, ("DaubLeAsymm", "DaubExPhase"))
    least = 4 if wavelet_family == "DaubLeAsymm" else 1
    number = as_number("filter_number", filter_number, least=least, most=10, whole=True)
    coarsest = max(finest_scale(xfuncs.shape[1:]) - 1, 0)
    scales = as_grid("min_scale", min_scale, optional=False, most=coarsest, whole=True)
    return {"min_scale": scales, "wavelet": f"{wavelet_family}{number}"}


def _is_centred(columns: np.ndarray) -> bool:
    return bool((np.abs(columns.mean(axis=0)) <= 1e-6 * columns.std(axis=0)).all())
