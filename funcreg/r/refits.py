"""A fitted model stated in the terms of R's packages, and refitted there."""

import re
from dataclasses import dataclass
from typing import cast

import numpy as np

from funcreg.data import Study
from funcreg.methods import FSGL, TVL1, Method, WaveletNet, WaveletPCR, WaveletPLS
from funcreg.methods.penalised import PenalisedFitter
from funcreg.models import SCALAR_ON_IMAGE, kind_of
from funcreg.models.scalar_on_image import ScalarProblem
from funcreg.models.scalar_on_image.floor import floored
from funcreg.r import defects, session
from funcreg.r.fsgl import column_order
from funcreg.results.training import Training

_LINKS = {"gaussian": "identity", "binomial": "logit", "poisson": "log"}
_FSGL_VOXELS = 3000  # fsgl inverts a voxels-by-voxels matrix


class CannotFit(Exception):
    """No R package fits the model. The message says why."""


@dataclass(frozen=True, eq=False)
class Refit:
    """R's coefficients of the masked voxels and of the design, and the packages that gave them."""

    coef: np.ndarray
    params: np.ndarray
    reference: str
    notes: tuple[str, ...] = ()


def refit(training: Training) -> Refit:
    """Fit the chosen candidate in R, with the methods' own packages wherever they can."""
    study = training.study
    tuned = training.tuned
    if kind_of(study.schema.parsed) is not SCALAR_ON_IMAGE:
        raise CannotFit("refund.wave and fsgl have no model whose response is an image")
    _need(not tuned.averaged, "the packages have no weighted average of fits")
    if not isinstance(tuned.method, WaveletNet | WaveletPCR | WaveletPLS | FSGL | TVL1):
        raise CannotFit(f"refund.wave and fsgl have no {tuned.method.name}")
    _need(_LINKS.get(tuned.family.name) == tuned.family.link.name, f"the packages have no family {tuned.family.label}")
    _need(study.design.columns[:1] == ("Intercept",), "the packages always fit an intercept")
    _need(training.plan.folding.cv.refit != "median", "the packages have no median map over folds")
    method = tuned.method
    problem = cast(ScalarProblem, training.plan.contenders(study)[tuned.contender].problem)
    if isinstance(tuned.method, FSGL | TVL1):
        return _fsgl(study, method, problem, tuned.setting)
    obstacle = _refund_wave_obstacle(method, problem, tuned.setting)
    if obstacle is None and not session.has_package("refund.wave"):
        obstacle = f"refund.wave is not installed. {session.remedy('refund.wave')}"
    if obstacle is None:
        return _refund_wave(study, method, problem, tuned.setting)
    return _on_our_features(method, problem, tuned.setting, obstacle)


def _need(condition: bool, reason: str) -> None:
    if not condition:
        raise CannotFit(reason)


def _is_plain(problem: ScalarProblem) -> bool:
    return not problem.offset.any() and np.ptp(problem.weights) == 0


def _scales(problem: ScalarProblem, standardize: bool | str, floor: bool = False) -> np.ndarray:
    """What each feature is divided by before the penalty sees it; infinite for one that is constant."""
    features = problem.images.columns(slice(None))
    shares = problem.shares(problem.rows)
    variance = np.where(np.ptp(features, axis=0) > 0, shares @ (features - shares @ features) ** 2, 0)
    if standardize == "pooled":
        for columns, domain in zip(problem.space.slices, problem.space.domains, strict=True):
            variance[columns] = variance[columns].sum() / domain.size
    elif floor:
        for columns, share in zip(problem.space.slices, problem.floor_shares, strict=True):
            variance[columns] = floored(variance[columns], share)
    return np.where(variance > 0, np.sqrt(variance), np.inf) if standardize else np.ones(len(variance))


def _net_weights(problem: ScalarProblem, setting: dict, standardize: bool | str) -> tuple[float, float]:
    """The weights of the lasso and ridge terms."""
    unit = problem.family.unit(problem.target, problem.weights) if standardize else 1.0
    return setting["lam"] * setting["l1_ratio"], setting["lam"] * (1 - setting["l1_ratio"]) / unit


def _wavethresh_filter(method: Method) -> re.Match | None:
    return re.fullmatch(r"(DaubLeAsymm|DaubExPhase)(\d+)", method.options()["wavelet"] or "")


def _refund_wave_obstacle(method: Method, problem: ScalarProblem, setting: dict) -> str | None:
    shape = problem.space.domains[0].mask.shape
    net = isinstance(method, WaveletNet)
    scale = problem.space.setting.get("min_scale") or 0
    limits = {
        "takes only wavethresh's wavelets": _wavethresh_filter(method) is None,
        "takes one image": len(problem.space.domains) > 1,
        "needs 1 to 3 equal sides, a power of 2": len(shape) > 3 or set(shape) != {2 ** (shape[0].bit_length() - 1)},
        "needs at least one level of wavelets": shape[0] <= 2**scale or shape[0] < 4,
        "takes no weights or offset": not _is_plain(problem),
        "has no Poisson family": problem.family.name == "poisson",
        "takes no proportions": problem.family.name == "binomial" and bool((problem.target % 1).any()),
        "stops with an error when wnet is given nfeatures": net and "n_features" in setting,
        "needs a penalty, or at least one component": not setting["lam" if net else "n_components"],
    }
    if reason := next((reason for reason, applies in limits.items() if applies), None):
        return f"refund.wave cannot fit this model: it {reason}."
    defect = defects.scale_defect(len(shape), scale)
    return defect and f"refund.wave 0.1 is known to be wrong on this model: {defect}."


def _refund_wave(study: Study, method: Method, problem: ScalarProblem, setting: dict) -> Refit:
    domain = study.domains[0]
    wavelet = _wavethresh_filter(method)
    assert wavelet is not None
    # Centring changes only the intercept, and it is what wcr needs to be right with covariates.
    voxels = study.images.columns(slice(None))
    covariates = study.design.matrix[:, 1:]
    centres = voxels.mean(axis=0), covariates.mean(axis=0)
    images = domain.unmask(voxels - centres[0])
    arguments = {
        "y": problem.target,
        "covt": covariates - centres[1] if covariates.size else None,
        "family": problem.family.name,
        "min.scale": problem.space.setting["min_scale"],
        "wavelet.family": wavelet[1],
        "filter.number": int(wavelet[2]),
    }
    scale = 1.0
    notes = []
    if isinstance(method, WaveletNet):
        lasso, ridge = _net_weights(problem, setting, method.standardize)
        total = lasso + ridge * problem.family.unit(problem.target, problem.weights)
        columns = domain.mask.size + (domain.mask.ndim == 2)
        arguments |= {"alpha": lasso / total, "lambda": total * columns / (columns + covariates.shape[1])}
        if method.standardize == "pooled":
            scale = _scales(problem, "pooled")[0]
        standardize = method.standardize not in (False, "pooled")
        found = session.call("wnet_fit", xfuncs=images / scale, standardize=standardize, **arguments)
    else:
        arguments |= _component_arguments(method, problem, setting)
        found = session.call("wcr_fit", xfuncs=images, **arguments)
        if covariates.size:
            notes.append(f"refund.wave was given centred data, since {defects.UNCENTRED}.")
    coef = found["map"][domain.mask] / scale
    params = found["params"].ravel()
    params[0] -= centres[0] @ coef + centres[1] @ params[1:]
    return Refit(coef, params, "refund.wave", tuple(notes))


def _component_arguments(method: Method, problem: ScalarProblem, setting: dict) -> dict:
    return {
        "method": "pcr" if isinstance(method, WaveletPCR) else "pls",
        "nfeatures": min(setting["n_features"], problem.images.shape[1]),
        "ncomp": setting["n_components"],
    }


def _on_our_features(method: Method, problem: ScalarProblem, setting: dict, obstacle: str) -> Refit:
    """glmnet or pls, which refund.wave is built on, given our wavelet coefficients."""
    arguments = {"y": problem.target, "covt": problem.design.matrix[:, 1:], "family": problem.family.name}
    kept = np.arange(problem.images.shape[1])
    if isinstance(method, WaveletNet):
        package = "glmnet"
        scales = _scales(problem, method.standardize)
        lasso, ridge = _net_weights(problem, setting, method.standardize)
        arguments |= {"lasso": lasso, "ridge": ridge, "weights": problem.weights, "offset": problem.offset}
        if "n_features" in setting:
            spread = _scales(problem, True)
            spread = np.where(spread < np.inf, spread, 0) / _scales(problem, method.standardize and "pooled")
            kept = np.argsort(-spread, kind="stable")[: setting["n_features"]]
    else:
        _need(_is_plain(problem), "refund.wave and pls take no weights or offset")
        package = "pls"
        scales = _scales(problem, "pooled")
        arguments |= _component_arguments(method, problem, setting)
    session.require(package)
    found = session.call(f"{package}_fit", features=problem.images.columns(kept) / scales[kept], **arguments)
    coef = np.zeros(len(scales))
    coef[kept] = found["map"] / scales[kept]
    notes = [obstacle]
    if method.options()["wavelet"] is not None:
        notes.append(f"{package} was given funcreg's wavelet coefficients, so the transform itself was not checked.")
    return Refit(problem.space.to_voxels(coef), found["params"], package, tuple(notes))


def _fsgl(study: Study, method: Method, problem: ScalarProblem, setting: dict) -> Refit:
    domain = study.domains[0]
    assert isinstance(method, FSGL | TVL1)
    _need(problem.family.is_quadratic, "fsgl has only squared error")
    _need(len(study.domains) == 1 and domain.mask.ndim <= 3, "fsgl takes one image of up to three axes")
    _need(domain.geometry.regular() is not None, f"fsgl takes a regular grid, and the image has {domain.places}")
    _need(np.ptp(problem.weights) == 0, "fsgl takes no weights")
    _need(method.graph is None, "fsgl joins only voxels that share a face")
    _need(not getattr(method, "adaptive", False), "fsgl has no adaptive weights")
    _need(
        domain.size <= _FSGL_VOXELS,
        f"fsgl inverts a matrix with a row for each voxel, and {domain.size:,} are too many. "
        f"Check a fit whose mask or resolution leaves at most {_FSGL_VOXELS:,}",
    )
    session.require("fsgl")
    # Groups found by clustering belong to the model, so R is given the same ones.
    labels = method.penalty(PenalisedFitter(method, problem, problem.rows), setting).group
    if labels is None:  # the group term has no weight, so any groups will do
        labels = np.arange(domain.size) % 2
    _need(bool(labels.any()), f"fsgl is known to be wrong on it: {defects.ONE_GROUP}")
    groups = domain.unmask(labels + 1.0)
    design = study.design.matrix
    order = column_order(domain.mask)
    scales = _scales(problem, method.standardize, floor=True)
    # fsgl takes no covariates. Under squared error, removing them from both sides gives the joint fit.
    both = np.column_stack([problem.target - problem.offset, study.images.dense()])
    loadings = np.linalg.lstsq(design, both)[0]
    left = both - design @ loadings
    found = session.call(
        "fsgl_fit",
        X=(left[:, 1:] / scales)[:, order],
        Y=left[:, 0],
        shape=domain.mask.shape,
        groups=groups,
        mask=domain.mask,
        alpha=setting.get("l1_ratio", 1.0),
        gamma=1 - setting["fusion"],
        **{"lambda": setting["lam"] * len(both)},
    )
    coef = np.empty(domain.size)
    coef[order] = found["map"].ravel() / scales[order]
    notes = ["fsgl takes no covariates, so they were first removed from the outcome and voxels."] * (len(loadings) > 1)
    notes += ["fsgl stopped at its limit of iterations, so its map is approximate."] * (not found["converged"][0])
    return Refit(coef, loadings[:, 0] - loadings[:, 1:] @ coef, "fsgl", tuple(notes))
