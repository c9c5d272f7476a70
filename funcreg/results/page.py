"""A fit and its analyses as one HTML page, in the order that a reader asks."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from funcreg.canvas import png
from funcreg.errors import InputError
from funcreg.geometry import Domain, Scale
from funcreg.report.document import Block, Facts, Folded, Heading, Paragraph, Pictures, Viewer
from funcreg.report.html import render
from funcreg.results import plots, readings, summaries
from funcreg.results.analysis import Analysis
from funcreg.results.confounding import Confounding
from funcreg.results.evaluation import Evaluation
from funcreg.results.maps import LEVEL, region_table
from funcreg.results.methods_text import methods
from funcreg.results.model import FittedModel
from funcreg.results.patterns import patterns
from funcreg.results.permutation import PermutationTest, VoxelTest
from funcreg.results.score import ScoreTest
from funcreg.wording import series

_REGION_COLUMNS = {"size", "peak", "peak_index"}
_PATTERN = Scale("change per unit of score")
_EVIDENCE = Scale("signed −log₁₀ p")
_SIGNLESS = Scale("−log₁₀ p", signed=False)


class _View(NamedTuple):
    """One way to look at some images: a map for each by name, and a sentence on how to read it."""

    title: str
    maps: Mapping[str, np.ndarray]
    scale: Scale
    reading: str = ""


def page(
    model: FittedModel, analyses: Sequence[Any], atlas: Any, guesses: Sequence[str] = (), warnings: Sequence[str] = ()
) -> str:
    for analysis in analyses:
        _check(analysis, model)
    tests = [one for one in analyses if isinstance(one, PermutationTest)]
    confoundings = [one for one in analyses if isinstance(one, Confounding)]
    scores = [one for one in analyses if isinstance(one, Evaluation)]
    tables = [one for one in analyses if isinstance(one, pd.DataFrame)]
    paired = [test for one in confoundings for test in (one.unadjusted, one.adjusted)]
    tests = [test for test in tests if not any(_is_same(test, other) for other in paired)]
    shown = [test for one in confoundings if one.subset is None for test in (one.unadjusted, one.adjusted)] + tests
    sample: list[Block] = [Facts(summaries.sample(model))]
    if model.record.exclusions:
        sample += [Heading("Rows left out"), summaries.exclusions(model)]
    maps = "Maps" if len(model.domains()) > 1 else "Map"
    sections = {
        "Verdict": _verdict(model, tests, confoundings, scores, warnings) + summaries.remarks("Guessed", guesses),
        "Sample": sample + summaries.remarks("Notes", model.record.notes),
        maps: _maps(model, tables, atlas, _with_map(model, shown)),
        "Rows and variances": _voxel_facts(model),
        "Covariates": summaries.covariates(model) if len(model.scalars) else [],
        "Tuning" if model.record.tuning else "Model": _tuning(model),
        "Tests": [block for test in shown for block in _test(test, atlas)],
        "Confounding": [block for one in confoundings for block in _confounding(one, len(confoundings) > 1)],
        "Accuracy": [block for one in scores for block in _accuracy(one)],
        "Methods": methods(model, paired + tests, confoundings, scores),
    }
    if any(isinstance(test, VoxelTest) for test in tests):  # the significant regions come before the untested ones
        sections = {name: sections[name] for name in ("Verdict", "Sample", "Tests")} | sections
    filled = {name: blocks for name, blocks in sections.items() if blocks}
    return render("page.html", title=model.kind.wording.title, formula=model.schema.formula, sections=filled)


def _check(analysis: Any, model: FittedModel) -> None:
    if isinstance(analysis, pd.DataFrame) and "map" in analysis.attrs and set(analysis) >= _REGION_COLUMNS:
        return
    if not isinstance(analysis, Analysis):
        raise InputError(
            f"report cannot show a {type(analysis).__name__}. After the path, give results of permutation_test, "
            "confounding, evaluate or regions, each as an argument of its own."
        )
    other = analysis._model
    same = np.array_equal(other.coef, model.coef) and np.array_equal(other.params, model.params)
    if not same or other.schema.formula != model.schema.formula:
        raise InputError(
            f"An analysis belongs to another fit ({other.schema.formula}, by {other.record.method}). Run it on this "
            "fit, or put it in that fit's report."
        )


def _is_same(first: PermutationTest, second: PermutationTest) -> bool:
    return (first.scheme, first.statistic) == (second.scheme, second.statistic) and np.array_equal(
        first.null, second.null
    )


def _verdict(
    model: FittedModel,
    tests: Sequence[PermutationTest],
    confoundings: Sequence[Confounding],
    scores: Sequence[Evaluation],
    given: Sequence[str],
) -> list[Block]:
    findings = [
        one.verdict[0].upper() + one.verdict[1:] if one.subset is None else f"Restricted to {one.subset}, {one.verdict}"
        for one in confoundings
    ] + [test._verdict() for test in tests]
    if not findings:
        question = model.kind.wording.question
        findings = [
            f"No permutation test was run, so this report does not test {question}. A map alone does not show it."
        ]
    blocks: list[Block] = [Paragraph(finding, "verdict") for finding in findings]
    voxel_tests = [test for test in tests if isinstance(test, VoxelTest)]
    if len(voxel_tests) > 1 and not all(test.across for test in voxel_tests):
        blocks.append(Paragraph(summaries.SEVERAL_TERMS, "aside"))
    blocks += [Paragraph(one._verdict()) for one in scores]
    warnings = [*given, *model.record.warnings, *(text for one in confoundings for text in one.warnings)]
    warnings += [text for test in tests for text in test.warnings] + [text for one in scores for text in one.warnings]
    return blocks + summaries.remarks("Warnings", list(dict.fromkeys(warnings)))


def _pictures(
    values: Mapping[str, np.ndarray], domains: Mapping[str, Domain], scale: Scale, caption: str
) -> list[Block]:
    return _side_by_side([_View("", values, scale)], domains, caption)


def _side_by_side(views: Sequence[_View], domains: Mapping[str, Domain], caption: str) -> list[Block]:
    """A figure for each map, so that they flow on a narrow screen, and a viewer for each image that can be explored.

    The views of one map follow each other, and share its viewer.
    """
    every = {name: values for view in views for name, values in view.maps.items()}
    scenes = {name: scene for name, _, scene in plots.panels(dict(list(every.items())[: plots.MOST_MAPS]), domains)}
    blocks: list[Block] = []
    for scene in dict.fromkeys(scenes.values()):
        shown = {
            f"{name}: {view.title}" if len(views) > 1 else name: (view.maps[name], view.scale)
            for name in scenes
            for view in views
            if scenes[name] is scene and name in view.maps
        }
        tiled = len(shown) > 1 and scene.is_square
        size = (3.0, 2.6) if tiled else None
        images = [
            (png(plots.map_figure([(title, values, scene)], scale, size)), f"The map of {title}")
            for title, (values, scale) in shown.items()
        ]
        own_scales = "Each map has its own scale." * (len(shown) > 1 and not views[0].scale.shared)
        blocks.append(Pictures(images, " ".join(filter(None, (caption, scene.caption, own_scales))), tiled))
        ordered = {title: shown[title][0] for title in sorted(shown, key=lambda title: title == "Intercept")}
        if (volumes := scene.explorer(ordered, views[0].scale)) is not None:
            blocks += [Viewer(volumes)] * bool(volumes["maps"])
            if left := len(shown) - len(volumes["maps"]):
                blocks.append(
                    Paragraph(f"{left} of the maps are too large to explore here; open them as NIfTI.", "aside")
                )
    if len(every) > len(scenes):
        blocks.append(Paragraph(f"Only the first {len(scenes)} of {len(every)} maps are drawn.", "aside"))
    return blocks


def _with_map(model: FittedModel, tests: Sequence[PermutationTest]) -> ScoreTest | None:
    """The score test whose p-values belong beside the weights: one that adjusts for the same covariates."""
    matching = (one for one in tests if isinstance(one, ScoreTest) and (one._adjusted or not model.has_covariates))
    return next(matching, None)


def _maps(model: FittedModel, tables: Sequence[pd.DataFrame], atlas: Any, test: ScoreTest | None) -> list[Block]:
    maps = model.maps(model.coef)
    drawn = _not_empty(maps)
    shown = _not_empty(patterns(model)) if "pattern" in model.statistics else {}
    views = [_View("weights", drawn, plots.COEFFICIENT, readings.WEIGHTS)]
    if shown:
        views.append(_View("pattern", shown, _PATTERN, readings.PATTERN))
    significant = {}
    if test is not None:
        significant = _not_empty({image: test._map(image).evidence() for image in test.pvalue_maps})
        reading = readings.PVALUES if significant else readings.NO_PVALUES
        views.append(_View("corrected p", significant, _EVIDENCE if test._is_signed else _SIGNLESS, reading))
    blocks: list[Block] = []
    if len(views) > 1:
        blocks.append(Facts([(view.title.capitalize(), readings.reworded(view.reading, model)) for view in views]))
    if drawn or significant:
        caption = readings.reworded(readings.caption(model, bool(shown), bool(significant)), model)
        blocks += _side_by_side(views, model.image_domains() | model.domains(), caption)
        blocks += [Paragraph(readings.LATTICE, "aside")] * (bool(drawn) and readings.has_lattice(model))
    if empty := [name for name in maps if name not in drawn]:
        subject = "The weights are zero" if shown else "Zero"
        blocks.append(Paragraph(f"{subject} everywhere, and so not drawn: {series(empty)}."))
    blocks.append(
        Folded("The range of each map", [summaries.map_table(model)]) if len(maps) > 8 else summaries.map_table(model)
    )
    headings = {"map": "Regions of {}" + ": weights" * bool(shown), "pattern": "Regions of {}: pattern"}
    listed = [
        [Heading(f"Regions of {image}: significant {test._correlation}s"), *summaries.region_blocks(table)]
        for image in significant
        if test is not None
        for table in [test.regions(atlas, image=image)]
    ]
    untested = Paragraph(readings.UNTESTED, "aside")
    listed += [
        [Heading(headings[kind].format(table.attrs["map"])), untested, *summaries.region_blocks(table)]
        for kind, some in {"map": drawn, "pattern": shown}.items()
        for table in _region_tables(model, kind, some, tables, atlas)
    ]
    regions: list[Block] = [block for one in listed for block in one]
    return [*blocks, *([Folded("The regions of each map", regions)] if len(listed) > 4 else regions)]


def _voxel_facts(model: FittedModel) -> list[Block]:
    blocks: list[Block] = []
    for domain in model.schema.domains:
        if domain.counts is not None:
            caption = f"The number of rows that have each {domain.place}."
            counts = {domain.name: domain.unmask(domain.counts)}
            blocks += _pictures(counts, {domain.name: domain}, Scale("rows", signed=False), caption)
    if model.variances:
        domain = model.schema.domains[0]
        maps = {f"{name} variance": domain.unmask(values) for name, values in model.variances.items()}
        caption = "The variance of the random intercept, and that of the residuals."
        blocks += _pictures(maps, dict.fromkeys(maps, domain), Scale("variance", signed=False), caption)
    return blocks


def _not_empty(maps: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {name: values for name, values in maps.items() if values.any()}


def _region_tables(
    model: FittedModel, kind: str, drawn: Mapping[str, np.ndarray], tables: Sequence[pd.DataFrame], atlas: Any
) -> list[pd.DataFrame]:
    """The user's tables of one kind, and the default one for each other map that is drawn."""
    domains = model.domains()
    empty = domains.keys() - drawn.keys()
    given = [table for table in tables if table.attrs.get("kind", "map") == kind and table.attrs["map"] not in empty]
    skipped = {table.attrs["map"] for table in given} | set(model.kind.column_maps(["Intercept"]))
    wanted = [name for name in drawn if name not in skipped][: plots.MOST_MAPS]
    return given + [region_table(name, drawn[name], domains[name], atlas, None, kind) for name in wanted]


def _tuning(model: FittedModel) -> list[Block]:
    blocks: list[Block] = [Facts(summaries.fitting(model)), *summaries.weights(model)]
    if not model.cv_results.empty:
        caption = "The loss that chose the tuning. Its lowest value is optimistic, and is not the model's accuracy."
        blocks.append(Pictures([(png(plots.tuning_figure(model)), "Cross-validation curves")], caption))
    return blocks


def _test(test: PermutationTest, atlas: Any) -> list[Block]:
    blocks: list[Block] = [Heading(test._subject), *test._blocks()]
    if isinstance(test, VoxelTest) and test.pvalue <= LEVEL:
        caption = f"Where the corrected p ≤ {LEVEL}." + " The statistic has no sign." * (test.signed_map is None)
        blocks += _pictures({test.term: test._significant()}, {test.term: test._domain}, test._scale, caption)
        blocks += summaries.region_blocks(test.regions(atlas))
    side = test._stronger
    caption = f"The statistic in resampled data. The further {side} the observed one lies, the stronger the evidence."
    return [*blocks, Pictures([(png(test._null_figure()), "The null distribution")], caption)]


def _confounding(analysis: Confounding, several: bool) -> list[Block]:
    blocks: list[Block] = [
        Paragraph(
            "A covariate can explain an image's effect when (i) the image predicts the outcome on its own, (ii) the "
            "covariate predicts the outcome, and (iii) the covariate is related to the image."
        )
    ]
    if several:
        blocks.insert(0, Heading("All rows" if analysis.subset is None else f"Restricted to {analysis.subset}"))
    blocks += [*analysis._blocks(), Heading("Where each term is related to the image")]
    return blocks + _pictures(
        analysis.maps,
        analysis._domains(),
        plots.correlation_scale(analysis.maps),
        readings.reworded("Each term's correlation with each voxel.", analysis._model),
    )


def _accuracy(analysis: Evaluation) -> list[Block]:
    caption = "On held-out rows, for the formula as written." if analysis.expanded else "On held-out rows."
    return [*analysis._blocks(), Pictures([(png(analysis.plot()), "Held-out accuracy")], caption)]
