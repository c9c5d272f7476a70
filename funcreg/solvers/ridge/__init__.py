"""Ridge regression for any family, with the covariates fitted jointly."""

from funcreg.solvers.ridge.newton import RidgeFit
from funcreg.solvers.ridge.shifted import ShiftedRidge
from funcreg.solvers.ridge.solver import KrylovRidge, SpectralRidge

__all__ = ["KrylovRidge", "RidgeFit", "ShiftedRidge", "SpectralRidge"]
