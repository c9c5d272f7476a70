"""A fit in words and tables, for its summary and its report."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from funcreg.data.formula.terms import names_strata
from funcreg.data.messages import count
from funcreg.geometry import nouns
from funcreg.report.document import Bullets, Facts, Heading, Paragraph, Summary, Table, TextBlock
from funcreg.results.model import FittedModel
from funcreg.results.outcomes import presentation_of
from funcreg.results.readings import reworded
from funcreg.wording import number, settings

SEVERAL_TERMS = "Each test is corrected within its own map, and not for the number of terms."


def summary(model: FittedModel) -> Summary:
    blocks: list[TextBlock] = [Facts([("Formula", model.schema.formula), *sample(model), *fitting(model)])]
    if len(model.members):
        blocks += [Heading("Weights of the average"), *weights(model)]
    blocks += [Heading("Maps"), map_table(model)]
    if len(model.scalars):
        blocks += [Heading("Covariates"), *covariates(model)]
    if model.record.exclusions:
        blocks += [Heading("Rows left out"), exclusions(model)]
    return Summary(
        model.kind.wording.title,
        blocks + remarks("Warnings", model.record.warnings) + remarks("Notes", model.record.notes),
    )


def remarks(name: str, messages: Sequence[str]) -> list[TextBlock]:
    return [Bullets(name, messages, "warning" if name == "Warnings" else "plain")] if messages else []


def sample(model: FittedModel) -> list[tuple[str, str]]:
    record = model.record
    schema = model.schema
    left_out = sum(record.exclusions.values())
    facts = [("Rows", f"{record.nobs:,} used" + (f", {left_out:,} left out" if left_out else ""))]
    if record.groups is not None:
        facts.append(("Groups", f"{record.groups:,}{grouped_by(model)}"))
    facts += presentation_of(model).facts()
    if references := _reference_levels(model):
        facts.append(("Reference levels", ", ".join(references)))
    if schema.weighting is not None:
        facts.append(("Weights", schema.weighting))
    for domain in schema.domains:
        size = f"{domain.size:,} {domain.places if domain.size > 1 else domain.place} in the mask"
        gaps = "" if domain.counts is None else f", each present in at least {domain.counts.min():,} rows"
        facts.append(("Image", f"{domain.name}, {domain.geometry.describe()}; {size}{gaps}"))
    return facts


def grouped_by(model: FittedModel) -> str:
    column = model.record.group_column
    return "" if column is None else f", by {column}"


def _reference_levels(model: FittedModel) -> list[str]:
    """For each factor that is coded against one of its levels, that level."""
    columns = ":".join(model.schema.columns)
    found = []
    for factor, levels in model.schema.levels.items():
        uncoded = [level for level in levels if f":{factor}[T.{level}]" not in f":{columns}"]
        if len(uncoded) == 1 and not names_strata(factor):
            found.append(f"{factor} = {uncoded[0]}")
    return found


def fitting(model: FittedModel) -> list[tuple[str, str]]:
    record = model.record
    named = record.description if record.method in record.description else f"{record.method}: {record.description}"
    facts = [("Family", model.family.label), ("Method", reworded(named, model))]
    if model.variances:
        facts.append(("Random intercept", random_intercept(model)))
    if record.options:
        facts.append(("Options", settings(record.options)))
    if record.tuning:
        facts.append(("Tuning", f"{settings(record.tuning)}; {choice(model)}"))
    if record.r2 is not None:
        meaning = "share of deviance explained in the training rows, which overstates accuracy"
        facts.append(("In-sample R²", f"{round(record.r2, 3) + 0.0:.3f} ({meaning})"))
    return [*facts, ("Converged", "yes" if record.converged else "NO"), ("Seed", str(record.seed))]


def random_intercept(model: FittedModel) -> str:
    between = model.variances["intercept"]
    low, middle, high = np.quantile(
        between / np.maximum(between + model.variances["residual"], 1e-300), [0.25, 0.5, 0.75]
    )
    return (
        f"for each {model.schema.parsed.random_intercept}, by REML; its share of the variance has a median of "
        f"{middle:.2f} over the {model.schema.domains[0].places} (quartiles {low:.2f} and {high:.2f})"
    )


def choice(model: FittedModel) -> str:
    """How the tuning parameters came by their values."""
    record = model.record
    if model.cv_results.empty:
        return "fixed in advance"
    rule = ", with the one-standard-error rule" if record.rule == "1se" else ""
    chosen = f"chosen among {count(len(model.cv_results), 'candidate')} by {record.folding}{rule}"
    if len(model.members) > 1:
        return f"those of the best of {len(model.members)} averaged fits, which were weighted and {chosen}"
    return chosen


def weights(model: FittedModel) -> list[TextBlock]:
    """The members of an average; nothing for a fit that is none."""
    members = model.members
    if members.empty:
        return []
    tuning = members.drop(columns=["method", "loss", "se", "weight"], errors="ignore")
    rows = [
        [
            str(member.get("method", model.record.method)),
            f"{member['weight']:.3f}",
            number(member["loss"]),
            settings(tuning.loc[at].dropna().to_dict()),
        ]
        for at, member in members.iterrows()
    ]
    remark = "The map is the sum of these fits' maps times their weights, which were learned from held-out predictions."
    return [Table(["method", "weight", "CV loss", "tuning"], rows, (0, 3)), Paragraph(remark, "aside")]


def map_table(model: FittedModel) -> Table:
    rows = []
    for (name, values), domain in zip(model.masked(model.coef).items(), model.domains().values(), strict=True):
        active = int(np.count_nonzero(values))
        free = " (not penalised)" if name in model.kind.column_maps(model.record.unpenalized) else ""
        share = f"{active:,} ({active / domain.size:.0%})"
        rows.append([name + free * model.record.is_penalised, share, number(values.min()), number(values.max())])
    return Table(["map", f"non-zero {nouns(model.schema.domains)[1]}", "lowest", "highest"], rows)


def covariates(model: FittedModel) -> list[TextBlock]:
    rows = [[name, number(value)] for name, value in model.scalars.items()]
    caveat = (
        "These are fitted beside a penalised map, so the usual standard errors and p-values do not hold and "
        "none are given. The analysis of confounding tests each covariate in the model without the image."
    )
    scale = [Paragraph(text, "aside") for text in presentation_of(model).scale()]
    return [Table(["", "coefficient"], rows), *scale, *[Paragraph(caveat, "aside")] * model.has_covariates]


def exclusions(model: FittedModel) -> Table:
    return Table(["reason", "rows"], [[reason, f"{rows:,}"] for reason, rows in model.record.exclusions.items()])


def region_blocks(table: pd.DataFrame, most: int = 10) -> list[TextBlock]:
    """The first rows of a table of regions, and the rule that made it."""
    rule = table.attrs["rule"]
    shown = table.head(most)
    if table.empty:
        return [Paragraph(f"There are no {rule}.")]
    columns = {
        "region": list(map(str, shown.index)),
        table.attrs.get("size", "voxels"): [number(size) for size in shown["size"]],
    }
    if "mass" in table:
        columns["mass"] = [number(mass, 3) for mass in shown["mass"]]
    peak = next(name for name in ("peak_t", "peak_z", "peak") if name in table)
    style = "+.3g" if table.attrs.get("is_signed", True) else ".3g"
    columns[peak.replace("_", " ")] = [format(value, style) for value in shown[peak]]
    located = [name for name in table.attrs.get("located_by", ()) if name in table]
    columns |= {
        name.replace("_", " "): [str(cell).replace("<NA>", "") for cell in shown[name].array] for name in located
    }
    if {"x", "y", "z"} <= set(table):
        columns["peak x, y, z (mm)"] = [
            ", ".join(f"{round(mm, 1) + 0.0:g}" for mm in at if np.isfinite(mm)) for at in shown[["x", "y", "z"]].values
        ]
    elif not located:
        columns["peak index"] = [", ".join(map(str, index)) for index in shown["peak_index"]]
    if "pvalue" in table:
        columns["corrected p"] = [number(p, 3) for p in shown["pvalue"]]
    if "labels" in table:
        columns["atlas labels (share of the region)"] = list(shown["labels"])
    first = f"The first {len(shown)} of {len(table):,} regions" if len(shown) < len(table) else "Regions"
    order = "mass" if "mass" in table else "summed magnitude"
    remark = " ".join([f"{first}, by {order}: connected {rule}.", *table.attrs["notes"]])
    texts = ("region", "name", "structure", "node 1", "node 2", "atlas labels (share of the region)")
    words = [at for at, name in enumerate(columns) if name in texts]
    return [Table(list(columns), list(zip(*columns.values(), strict=True)), words), Paragraph(remark, "aside")]
