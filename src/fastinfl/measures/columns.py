"""From deletions to the columns of a table: statistics, and any exact p-values."""

from typing import Any

import numpy as np
from scipy import special

from ..deletion.deletions import Deletions
from ..distributions.tails import SHORT_SERIES, TABLE_SERIES, bracket, log_f_tail, tails
from ..executor import Executor
from ..model.model import Model
from ..model.selection import Status, status_names

_CHUNK = 2048  # subsets in one task: milliseconds of series
_MANY = 10_000  # subsets, beyond which long series give way to the contour
_P_PARTS = ("", "_error", "_terms", "_lower", "_mean", "_upper")
MATRICES = ("dfbeta", "dfbetas", "one_step_dfbeta", "partial_leverage")


def log_subsets(n: int, sizes: Any) -> Any:
    """log C(n, k)."""
    return -np.log(n + 1.0) - special.betaln(sizes + 1.0, n - sizes + 1.0)


def _spare_df(model: Model, found: Deletions) -> np.ndarray:
    df = model.df_resid - found.spent
    return np.where(df > 0, df, np.nan)


def _spent_df(found: Deletions) -> np.ndarray:
    """At least 1. Rows that the effects alone fit spend none, and `_f_ratio` is NaN for them."""
    return np.maximum(found.spent, 1)


def _f_ratio(found: Deletions, df: np.ndarray) -> np.ndarray:
    return np.where(found.spent > 0, _ratio(found.removed, found, df), np.nan)


def _partial_cooks_d(model: Model, found: Deletions) -> np.ndarray:
    named = model.named_rank
    return found.named * (model.df_resid / named if named else np.nan)


def _ratio(top: np.ndarray, found: Deletions, df: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        return top / found.left + 0 * df


def _weighted_sum(found: Deletions, which: str) -> tuple[np.ndarray, np.ndarray]:
    return (found.full, found.odds) if which == "full" else (found.kept, found.leverages)


def log_p(model: Model, found: Deletions, which: str, budget: int, run: Executor) -> np.ndarray:
    """The log of the p-value ``"f"``, ``"full"`` or ``"kept"``."""
    df = _spare_df(model, found)
    top, weights = _weighted_sum(found, which)
    ratio = _f_ratio(found, df) if which == "f" else _ratio(top, found, df)
    spent, out = _spent_df(found), np.empty(len(df))

    def fill(part: slice) -> None:
        if which == "f":
            out[part] = log_f_tail(ratio[part], spent[part], df[part])
        else:
            out[part] = tails(ratio[part], weights[part], df[part], budget).log_sf

    run.each_slice(fill, len(df), _CHUNK)
    return out


def _generalized_f(
    model: Model, found: Deletions, which: str, budget: int, run: Executor
) -> dict[str, np.ndarray]:
    df = _spare_df(model, found)
    top, weights = _weighted_sum(found, which)
    out = np.empty((len(_P_PARTS), len(df)))
    # There is no distribution without the leverages.
    ratio = np.where(np.isnan(weights[:, 0]), np.nan, _ratio(top, found, df))

    def fill(part: slice) -> None:
        tail = tails(ratio[part], weights[part], df[part], budget)
        bounds = bracket(ratio[part], weights[part], df[part])
        out[:, part] = np.exp(tail.log_sf), tail.error, tail.terms, *bounds

    run.each_slice(fill, len(df), _CHUNK)
    columns = {f"p_{which}{part}": line for part, line in zip(_P_PARTS, out, strict=True)}
    columns[f"p_{which}_terms"] = np.where(np.isnan(ratio), 0, out[2]).astype(np.int64)
    return columns


def _exact_columns(
    model: Model, found: Deletions, log_tests: float | None, run: Executor
) -> dict[str, np.ndarray]:
    df, p, root_rss = _spare_df(model, found), model.rank, model.solution.root_rss
    budget = TABLE_SERIES if len(df) <= _MANY else SHORT_SERIES
    columns = {"f": _f_ratio(found, df) * (df / _spent_df(found))}
    if log_tests is not None:
        log_p_f = log_p(model, found, "f", budget, run)
        columns |= {"p_f": np.exp(log_p_f), "log_p_f": log_p_f}
        columns["p_bonferroni"] = np.exp(np.minimum(log_p_f + log_tests, 0.0))
    for which in ("full", "kept"):
        columns[f"d_{which}"] = _ratio(_weighted_sum(found, which)[0], found, df) * (
            df / found.size
        )
        if log_tests is not None:
            columns |= _generalized_f(model, found, which, budget, run)
    with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
        log_left = np.where(found.removed < 0.5, np.log1p(-found.removed), np.log(found.left))
        covratio = np.exp(p * (log_left + np.log1p(found.size / df)) - found.log_det)
    return columns | {
        "cooks_d": found.full * (model.df_resid / p),
        "partial_cooks_d": _partial_cooks_d(model, found),
        "covratio": covratio,
        "andrews_pregibon": np.exp(found.log_det) * found.left,
        "deleted_sigma": root_rss * np.sqrt(found.left / df),
        "canonical_leverages": found.leverages,
        "dfbeta": found.dfbeta(model),
        "status": status_names(found.codes),
    }


def statistics(model: Model, found: Deletions) -> dict[str, np.ndarray]:
    """The measures that rest on no distribution."""
    rss, dispersion = model.solution.root_rss**2, model.root_dispersion**2 or np.nan
    spare, dfbeta = model.df_resid - found.spent, found.dfbeta(model)
    rest = rss * found.left / np.where(spare > 0, spare, np.nan)
    rest = np.ones(len(spare)) if model.fixes_dispersion else rest + 0 * dispersion
    with np.errstate(divide="ignore", invalid="ignore"):
        return {
            "cooks_d": rss * found.full / (model.rank * dispersion),
            "partial_cooks_d": rss * found.named / ((model.named_rank or np.nan) * dispersion),
            "deviance_change": rss * found.removed,
            "f": rss * found.removed / (found.size * rest),
            "dfbeta": dfbeta,
            "dfbetas": dfbeta / np.outer(np.sqrt(rest), model.unit_errors),
        }


def columns_of(
    model: Model, found: Deletions, rough: Deletions, log_tests: float | None, run: Executor
) -> dict[str, np.ndarray]:
    """Of deletions and their approximations.

    Bonferroni allows for exp(``log_tests``) tests. Without that there are no p-values.
    """
    if model.estimator.exact:
        return _exact_columns(model, found, log_tests, run)
    one_step, codes = statistics(model, rough), found.codes
    if not model.root_dispersion:
        codes = np.where(codes, codes, Status.EXACT_FIT)
    beside = {f"one_step_{key}": one_step[key] for key in ("cooks_d", "partial_cooks_d", "dfbeta")}
    beside = beside if model.estimator.by_one_step else {}
    return statistics(model, found) | beside | {"status": status_names(codes)}


def shown_for_subsets(model: Model) -> tuple[str, ...]:
    """What a table of subsets displays."""
    if model.estimator.exact:
        return "f", "p_f", "p_bonferroni", "p_kept", "cooks_d", "status"
    if not model.estimator.by_one_step:
        return model.distance, "deviance_change", "leverage", "status"
    return model.distance, f"one_step_{model.distance}", "deviance_change", "leverage", "status"


def shown_for_groups(model: Model) -> tuple[str, ...]:
    """What a table of groups displays."""
    if model.estimator.exact:
        tests = () if model.variance.by_cluster else ("p_f", "p_bonferroni")
        return "size", "leverage", model.distance, "f", *tests, "status"
    refitted = ["refitted"] if model.estimator.by_one_step else []
    return "size", "leverage", *shown_for_subsets(model)[:-2], *refitted, "status"
