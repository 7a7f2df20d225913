"""The columns of a table of deletions: with exact laws, or by refits with one step beside them."""

import numpy as np

from ..deletion.deletions import Deletions
from ..executor import Executor
from ..model.model import Model
from ..model.selection import Status, status_names
from .columns import subset_columns

MATRICES = ("dfbeta", "dfbetas", "one_step_dfbeta", "partial_leverage")


def statistics(model: Model, found: Deletions) -> dict[str, np.ndarray]:
    """The measures that rest on no law."""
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
    model: Model, found: Deletions, rough: Deletions, log_tests: float, run: Executor
) -> dict[str, np.ndarray]:
    """Of deletions and their approximations. Bonferroni allows for exp(``log_tests``) tests."""
    if model.estimator.exact:
        return subset_columns(model, found, log_tests, run)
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
        return "size", "leverage", model.distance, "f", "p_f", "p_bonferroni", "status"
    refitted = ["refitted"] * model.estimator.by_one_step
    return "size", "leverage", *shown_for_subsets(model)[:-2], *refitted, "status"
