"""The calls of R's refund.wave and fsgl on funcreg's own solvers, and the way back to R.

Only `crosscheck` and `to_r` need R.
"""

from funcreg.r.comparison import crosscheck
from funcreg.r.export import to_r, write_rds
from funcreg.r.fsgl import fsgl_cv, fsgl_fit
from funcreg.r.refund_wave import wcr, wcr_perm, wnet, wnet_perm

__all__ = ["crosscheck", "fsgl_cv", "fsgl_fit", "to_r", "wcr", "wcr_perm", "wnet", "wnet_perm", "write_rds"]
