"""``analyze``: the whole analysis in one call."""

import inspect
from typing import Any

from funcreg.api import fit
from funcreg.arguments import as_number
from funcreg.data import parse_formula
from funcreg.data.messages import suggestion
from funcreg.data.preview import Preview
from funcreg.errors import InputError
from funcreg.guided.answers import Answer, ImageOnScalarAnswer, ScalarOnImageAnswer
from funcreg.guided.guesses import guess
from funcreg.inference.hypothesis import MAX_PERMUTATIONS
from funcreg.models import IMAGE_ON_SCALAR, SCALAR_ON_IMAGE, ModelKind, kind_of
from funcreg.results import model_of
from funcreg.results.maps import try_atlas

__all__ = ["analyze"]

_ANSWERS: dict[ModelKind, type[Answer]] = {SCALAR_ON_IMAGE: ScalarOnImageAnswer, IMAGE_ON_SCALAR: ImageOnScalarAnswer}


def analyze(
    formula: str,
    data: Any,
    *,
    n_permutations: int = 999,
    atlas: Any = None,
    term: Any = None,
    contrast: Any = None,
    side: str | None = None,
    correction: str | None = None,
    cluster_threshold: float | None = None,
    across_tests: bool = False,
    **arguments_of_fit: Any,
) -> Any:
    """Fit a model, test it and measure it, with the choices that suit most studies.

    For a scalar outcome: ``method="auto"``, the score test, the analysis of confounding, and nested
    cross-validation. For a response image: `Voxelwise`, and a test of each term.

    Parameters
    ----------
    formula, data
        As in `fit`.
    n_permutations : int
        The number of draws in each test.
    atlas : path, image or array, or a pair of one and its names, optional
        Names the regions.
    term, contrast : str or list, optional
        For a response image, what to test in place of each term. Every item of a list gets a test of its own.
    side, correction, cluster_threshold : optional
        For a response image, as in its ``permutation_test``.
    across_tests : bool
        For a response image, correct for the number of tests too.
    **arguments_of_fit
        Such as ``images``, ``mask`` and ``method``. Unless they are given, ``family`` follows from the outcome, and
        a column that names people and repeats becomes ``groups``. ``groups=False`` says that rows are independent.

    Returns
    -------
    ScalarOnImageAnswer or ImageOnScalarAnswer
        It prints the short answer, and ``report(path)`` writes the whole.

    Raises
    ------
    InputError
        For input that cannot be used as it is, or when several columns could be the groups.
    """
    known = list(inspect.signature(fit).parameters)[2:]
    own = list(inspect.signature(analyze).parameters)[2:-1]
    for name in arguments_of_fit.keys() - known:
        raise InputError(f"analyze has no argument {name!r}. {suggestion(name, [*known, *own])}")
    n_permutations = as_number("n_permutations", n_permutations, least=19, most=MAX_PERMUTATIONS, whole=True)
    parsed = parse_formula(formula)
    answer = _ANSWERS[kind_of(parsed)]
    tests = {"term": term, "contrast": contrast, "across_tests": across_tests or None}
    tests |= {"side": side, "correction": correction, "cluster_threshold": cluster_threshold}
    tests = {name: value for name, value in tests.items() if value is not None}
    answer.check(tests)
    response = parsed.images[0] if parsed.outcome is None else parsed.outcome.text
    preview = Preview(parsed, data, arguments_of_fit.get("images"), arguments_of_fit.get("geometry"))
    guesses = guess(preview, response, arguments_of_fit)
    arguments = arguments_of_fit | {name: value for name, (value, _) in guesses.items()}
    if arguments.get("method") is None:
        arguments["method"] = "auto"
    try:
        result = fit(formula, data, **arguments)
    except InputError as error:
        if "groups" not in guesses:
            raise
        raise InputError(f"{error} ({guesses['groups'][1]})") from error
    try_atlas(atlas, model_of(result).schema.domains)
    return answer(result, n_permutations, tests, atlas, [sentence for _, sentence in guesses.values()])
