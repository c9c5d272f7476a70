"""What the R package can ask for. Each takes the request's folder, and passes ``options`` on as they are."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from funcreg import api, guided
from funcreg.arguments import check_choice
from funcreg.cli.bridge.descriptions import describe_analysis, describe_fit, pixels
from funcreg.cli.bridge.requests import checked_call, model_arguments
from funcreg.errors import InputError
from funcreg.results import load, model_of
from funcreg.results.maps import map_name, try_atlas
from funcreg.results.writing import write_map
from funcreg.wording import dimensions

Options = dict[str, Any]


def _fit(folder: Path, formula: str, data: Any, options: Options, keep_data: bool) -> Any:
    return describe_fit(checked_call("funcreg", api.fit, formula, data, **model_arguments(options)), folder, keep_data)


def _analyze(folder: Path, formula: str, data: Any, options: Options, keep_data: bool) -> Any:
    answer = guided.analyze(formula, data, **model_arguments(options))
    answer.report(folder / "report.html")
    atlas = options.get("atlas")
    found = {"fit": describe_fit(answer.fit, folder, keep_data), "text": answer.summary().as_text()}
    found |= {"guesses": answer.guesses, "warnings": answer.warnings}
    if hasattr(answer, "tests"):
        return found | {"tests": {term: describe_analysis(test, atlas) for term, test in answer.tests.items()}}
    parts = {name: describe_analysis(getattr(answer, name), atlas) for name in ("test", "confounding", "accuracy")}
    return found | parts | {"verdict": answer.verdict}


def _load(folder: Path) -> Any:
    return load(folder / "given.funcreg")


def _predict(folder: Path, data: Any, images: Any, kind: str, times: Any) -> Any:
    fit = _load(folder)
    if kind != "survival":
        return fit.predict(data, images, kind)
    if not model_of(fit).schema.parsed.is_survival:
        raise InputError('type = "survival" needs a Cox model, which has Surv(time, event) to the left of ~.')
    return fit.survival(data, images, times)


def _follow_up(folder: Path, name: str, options: Options, atlas: Any) -> Any:
    check_choice("name", name, ("permutation_test", "confounding", "evaluate"))
    fit = _load(folder)
    try_atlas(atlas, model_of(fit).schema.domains)
    analysis = checked_call(name, getattr(fit, name), **options)
    fit.report(folder / "report.html", analysis, atlas=atlas)
    return describe_analysis(analysis, atlas)


def _report(folder: Path, atlas: Any) -> None:
    _load(folder).report(folder / "report.html", atlas=atlas)


def _regions(folder: Path, options: Options) -> pd.DataFrame:
    return checked_call("funcreg_regions", _load(folder).regions, **options)


def _plot(folder: Path, names: list[str]) -> np.ndarray:
    return pixels(_load(folder).plot(*names))


def _write(folder: Path, values: np.ndarray, path: str, image: str | None, overwrite: bool) -> list[str]:
    domains = model_of(_load(folder)).image_domains()
    domain = domains[map_name(image, domains)]
    if np.shape(values) != domain.mask.shape:
        raise InputError(
            f"The map has the shape {dimensions(np.shape(values))}, and the maps of {domain.name!r} have "
            f"{dimensions(domain.mask.shape)}. Give one map of this fit."
        )
    return list(map(str, write_map(domain, domain.name, np.asarray(values, float), path, overwrite)))


ACTIONS: dict[str, Callable[..., Any]] = {
    "fit": _fit,
    "analyze": _analyze,
    "predict": _predict,
    "follow_up": _follow_up,
    "report": _report,
    "regions": _regions,
    "plot": _plot,
    "write": _write,
}
