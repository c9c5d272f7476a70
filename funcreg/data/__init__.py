"""Formula, table and images into one checked study."""

from funcreg.data.build import build_study
from funcreg.data.design import check_design
from funcreg.data.geometry import to_nifti
from funcreg.data.grid import Domain, Grid, column_slices
from funcreg.data.overlays import Labels, read_labels
from funcreg.data.rows import row_labels, row_subset
from funcreg.data.schema import Schema
from funcreg.data.study import Design, Study, Support, Term
from funcreg.data.tables import read_table

__all__ = [
    "Design",
    "Domain",
    "Grid",
    "Labels",
    "Schema",
    "Study",
    "Support",
    "Term",
    "build_study",
    "check_design",
    "column_slices",
    "read_labels",
    "read_table",
    "row_labels",
    "row_subset",
    "to_nifti",
]
