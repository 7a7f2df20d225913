"""The plots that check a GLM, with residuals that suit its family."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from ..design.source import Block
from ..errors import InputError
from ..estimators.glm.distributions import Kind, Law, Responses
from ..executor import Executor
from ..model.estimator import OBSERVED, PRIOR
from ..model.model import Model
from ..model.selection import in_use
from .canvas import BLUE, GREY, Axes, Label, dots, key, prepare, scatter, squeeze_beyond
from .diagnostics import measured
from .guides import BAND, draw_band, draw_smooth

_FEWEST_BINS, _MOST_BINS = 4, 100


class _Rows(NamedTuple):
    """Of every row of the input; the mean is NaN where it is not in use."""

    y: np.ndarray
    prior: np.ndarray
    mean: np.ndarray
    deviance_residual: np.ndarray
    gap: np.ndarray
    codes: np.ndarray


def _responses(block: Block) -> tuple[np.ndarray, np.ndarray]:
    return block.further[OBSERVED], block.further[PRIOR]


def _rows(model: Model) -> _Rows:
    mean, residual, gap, codes = measured(model, "fitted", "deviance_residual", "leverage_gap")
    y, prior = map(
        np.concatenate, zip(*model.source.map(_responses, Executor(), "Reading"), strict=True)
    )
    return _Rows(y, prior, np.where(in_use(codes), mean, np.nan), residual, gap, codes)


def _is_coarse(responses: Responses, rows: _Rows) -> bool:
    used = ~np.isnan(rows.mean)
    return responses.are_coarse(rows.y[used], rows.mean[used], rows.prior[used])


def _against_mean(
    ax: Axes, responses: Responses, title: str, ylabel: str, means: np.ndarray
) -> Axes:
    binomial = responses.are_shares
    ax = prepare(ax, title, "fitted probability" if binomial else "fitted mean", ylabel)
    if not binomial and 0 < 100 * np.nanmin(means) < np.nanmax(means) < 1e12 * np.nanmin(means):
        ax.set_xscale("log")
    return ax


def _draw_curve(ax: Axes, means: np.ndarray, heights: np.ndarray) -> None:
    draw_smooth(ax, means, heights, logarithmic=ax.get_xscale() == "log")


def _bins(
    model: Model, responses: Responses, rows: _Rows
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For bins of about equal size: the mean, the mean residual and its standard error."""
    order = np.argsort(rows.mean)[: model.n]  # NaN sorts last
    mean, y, w = rows.mean[order], rows.y[order], rows.prior[order]
    count = min(int(np.sqrt(model.n)), _MOST_BINS)
    # Equal means stay together, or else the order of the input would split them.
    edges = mean[np.arange(count) * model.n // count]
    starts = np.unique(np.searchsorted(mean, edges * (1 - 1e-10)))
    total = partial(np.add.reduceat, indices=starts)
    error = model.root_dispersion * np.sqrt(total(w * responses.variance(mean)))
    return total(w * mean) / total(w), total(w * (y - mean)) / total(w), error / total(w)


def _binned(model: Model, responses: Responses, rows: _Rows, ax: Axes) -> Axes:
    mean, residual, error = _bins(model, responses, rows)
    title = f"Binned residuals: {model.n:,} rows in {len(mean)} bin{'s' * (len(mean) > 1)}"
    ax = _against_mean(ax, responses, title, "mean of observed − fitted", mean)
    band = "± 2 standard errors"
    if len(mean) > 1:
        ax.fill_between(mean, -2 * error, 2 * error, color=BAND, linewidth=0, zorder=0, label=band)
    else:
        ax.vlines(mean, -2 * error, 2 * error, color=BAND, linewidth=20, zorder=0, label=band)
    dots(ax, mean, residual, BLUE)
    return ax


def residual_fitted(model: Model, responses: Responses, label: Label, ax: Axes) -> Axes:
    """Deviance residuals; or, for 0/1 data and small counts, binned ones, which mark no row."""
    rows = _rows(model)
    coarse = _is_coarse(responses, rows)
    if coarse and model.n >= _FEWEST_BINS**2:
        ax = _binned(model, responses, rows, ax)
    else:
        mean, residual = rows.mean, rows.deviance_residual
        ax = _against_mean(ax, responses, "Residual against fitted mean", "deviance residual", mean)
        scatter(ax, model, mean, residual, np.abs(residual), rows.codes, label, y_include=(0.0,))
        if not coarse:
            _draw_curve(ax, mean, residual)
    ax.axhline(0, color=GREY, linewidth=0.5, zorder=2)
    key(ax)
    return ax


def _quantile_residuals(model: Model, law: Law, rows: _Rows) -> tuple[np.ndarray, str]:
    """And their name."""
    values, used = np.full(len(rows.y), np.nan), ~np.isnan(rows.mean)
    if model.root_dispersion:
        own = rows.y[used], rows.mean[used], rows.prior[used]
        values[used] = law.quantile_residuals(*own, model.sigma**2)
    return values, "quantile residual" if law.kind is Kind.GAMMA else "randomized quantile residual"


def scale_location(model: Model, responses: Responses, label: Label, ax: Axes) -> Axes:
    """The size of the deviance residual; for small counts, that of the quantile residual."""
    law, rows = responses.law, _rows(model)
    if law and law.kind is Kind.BINARY:
        raise InputError(
            "scale_location checks the variance, and that of a 0/1 response is fixed by its mean. "
            "Use residual_fitted, which bins the residuals."
        )
    with np.errstate(divide="ignore", invalid="ignore"):
        residual = rows.deviance_residual / (model.root_dispersion * np.sqrt(rows.gap))
    name, badness = "standardized deviance residual", np.abs(residual)
    if law and _is_coarse(responses, rows):
        residual, name = _quantile_residuals(model, law, rows)
    size = np.sqrt(np.abs(residual))
    ax = _against_mean(ax, responses, "Spread against fitted mean", f"√|{name}|", rows.mean)
    squeeze_beyond(ax, "y", size, 1.0)
    scatter(ax, model, rows.mean, size, badness, rows.codes, label, y_include=(0.0,))
    _draw_curve(ax, rows.mean, size)
    key(ax)
    return ax


def qq(model: Model, responses: Responses, label: Label, ax: Axes) -> Axes:
    """Quantile residuals, which are normal if the family's law holds."""
    if (law := responses.law) is None:
        cause = "these responses are no whole counts" if model.fixes_dispersion else "it has none"
        raise InputError(
            f"A Q-Q plot needs the law of the response under the {model.estimator.family} "
            f"family, and {cause}. Use scale_location to check the variance."
        )
    rows = _rows(model)
    residual, name = _quantile_residuals(model, law, rows)
    n = int((~np.isnan(residual)).sum())
    expected, places = special.ndtri((np.arange(n) + 0.5) / n), np.full(len(residual), np.nan)
    places[np.argsort(residual)[:n]] = expected  # NaN sorts last
    ax = prepare(ax, "Q-Q plot", "normal quantile", name)
    squeeze_beyond(ax, "y", residual, 10.0)
    # The worst rows are not left to the random part of the residual.
    badness, ends = np.abs(rows.deviance_residual), (*expected[:1], *expected[-1:])
    scatter(ax, model, places, residual, badness, rows.codes, label, y_include=ends)
    if n:
        draw_band(ax, special.ndtri, expected, f"{law.kind.value} law")
    key(ax)
    return ax
