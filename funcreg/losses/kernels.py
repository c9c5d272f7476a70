"""Compiled value, slope and curvature of each loss, as functions of the linear predictor."""

import math

import numpy as np

from funcreg.compiled import kernel

# Gaussian, Poisson, Gamma and inverse Gaussian are the Tweedie family at powers 0, 1, 2 and 3.
TWEEDIE, BINOMIAL, NEGATIVE_BINOMIAL, HUBER, HINGE = range(5)
LINKS = ("identity", "log", "logit", "probit", "cloglog", "loglog", "cauchy", "logc", "power", "nbinom")
_IDENTITY, _LOG, _LOGIT, _PROBIT, _CLOGLOG, _LOGLOG, _CAUCHY, _LOGC, _POWER, _NBINOM = range(len(LINKS))
_TINY = 1e-300

Code = tuple[int, float, int, float]  # family, its parameter, link, its parameter


@kernel
def _inverse_link(link: int, parameter: float, eta: float) -> tuple[float, float, float]:
    """The mean, one minus the mean without cancellation, and the mean's slope."""
    if link == _IDENTITY:
        return eta, 1.0 - eta, 1.0
    if link == _LOG:
        mean = max(math.exp(eta), _TINY)
        return mean, -math.expm1(eta), mean
    if link == _LOGC:
        return -math.expm1(eta), math.exp(eta), -math.exp(eta)
    if link == _POWER:
        if eta <= 0.0 and parameter != -1.0:
            return math.nan, math.nan, math.nan
        mean = 1.0 / eta if parameter == -1.0 else eta ** (1.0 / parameter)
        return mean, 1.0 - mean, mean / (parameter * eta)
    if link == _NBINOM:
        mean = 1.0 / (parameter * math.expm1(-eta))
        return mean, 1.0 - mean, mean + parameter * mean * mean
    if link == _LOGIT:
        mean, rest = 1.0 / (1.0 + math.exp(-eta)), 1.0 / (1.0 + math.exp(eta))
        slope = mean * rest
    elif link == _PROBIT:
        mean, rest = 0.5 * math.erfc(-eta / math.sqrt(2.0)), 0.5 * math.erfc(eta / math.sqrt(2.0))
        slope = math.exp(-0.5 * eta * eta) / math.sqrt(2.0 * math.pi)
    elif link == _CLOGLOG:
        mean, rest = -math.expm1(-math.exp(eta)), math.exp(-math.exp(eta))
        slope = math.exp(eta - math.exp(eta))
    elif link == _LOGLOG:
        mean, rest = math.exp(-math.exp(-eta)), -math.expm1(-math.exp(-eta))
        slope = math.exp(-eta - math.exp(-eta))
    else:
        mean, rest = math.atan2(1.0, -eta) / math.pi, math.atan2(1.0, eta) / math.pi
        slope = 1.0 / (math.pi * (1.0 + eta * eta))
    return max(mean, _TINY), max(rest, _TINY), slope


@kernel
def _log_ratio(y: float, mean: float) -> float:
    return y * math.log(y / mean) if y > 0.0 else 0.0


@kernel
def _tweedie(power: float, y: float, mean: float) -> tuple[float, float]:
    """Half the unit deviance, and the variance function."""
    if power == 1.0:
        return _log_ratio(y, mean) - (y - mean), mean
    if power == 2.0:
        return (y - mean) / mean - math.log(y / mean), mean * mean
    one, two = 1.0 - power, 2.0 - power
    return y**two / (one * two) - y * mean**one / one + mean**two / two, mean**power


@kernel
def point(code: Code, y: float, eta: float) -> tuple[float, float, float]:
    """One observation's loss, slope and expected curvature. The loss is infinite outside its domain."""
    family, parameter, link, link_parameter = code
    if family == HUBER:
        error = eta - y
        if abs(error) <= parameter:
            return 0.5 * error * error, error, 1.0
        return parameter * (abs(error) - 0.5 * parameter), math.copysign(parameter, error), 0.0
    if family == HINGE:
        short = 1.0 - y * eta
        if short <= 0.0:
            return 0.0, 0.0, 0.0
        if short < parameter:
            return 0.5 * short * short / parameter, -y * short / parameter, 1.0 / parameter
        return short - 0.5 * parameter, -y, 0.0
    if family == BINOMIAL and link == _LOGIT:
        odds = math.exp(-abs(eta))
        small = odds / (1.0 + odds)
        value = max(eta, 0.0) - y * eta + math.log1p(odds)
        if 0.0 < y < 1.0:
            value += _log_ratio(y, 1.0) + _log_ratio(1.0 - y, 1.0)
        return value, (1.0 - y) - small if eta > 0.0 else small - y, small * (1.0 - small)

    mean, rest, slope = _inverse_link(link, link_parameter, eta)
    error = mean - y
    if family == TWEEDIE and parameter == 0.0:
        value, variance = 0.5 * error * error, 1.0
    elif not mean > 0.0 or (family == BINOMIAL and not rest > 0.0):
        return math.inf, 0.0, 0.0
    elif family == TWEEDIE:
        value, variance = _tweedie(parameter, y, mean)
    elif family == BINOMIAL:
        value, variance = _log_ratio(y, mean) + _log_ratio(1.0 - y, rest), mean * rest
        error = mean * (1.0 - y) - y * rest
    else:
        size = 1.0 / parameter
        value, variance = _log_ratio(y, mean) - _log_ratio(y + size, mean + size), mean + mean * mean / size
    ratio = slope / variance
    if not (math.isfinite(value) and math.isfinite(ratio)):
        return math.inf, 0.0, 0.0
    return value, error * ratio, slope * ratio


@kernel
def evaluate(code: Code, y: np.ndarray, eta: np.ndarray, weights: np.ndarray, out: np.ndarray) -> float:
    """Fill the rows of ``out`` with the weighted loss, slope and curvature; return the total loss."""
    total = 0.0
    for i in range(len(y)):
        value, slope, curvature = point(code, y[i], eta[i])
        out[0, i], out[1, i], out[2, i] = weights[i] * value, weights[i] * slope, weights[i] * curvature
        total += out[0, i]
    return total


@kernel
def means(code: Code, eta: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(eta)):
        out[i] = _inverse_link(code[2], code[3], eta[i])[0]
