"""Outliers of unknown number, by a test of normal errors."""

from ..deletion.single.passes import warn_if_exact
from ..errors import check_level, warn
from ..executor import Executor
from ..fitting.fit import Fit, model_of
from ..model.model import Model, Need
from .detection import Detection, detect
from .faults import Kind
from .fits import NO_ROWS, Fits
from .outlying import judge_responses
from .table import OutlierTable

_FAULTS = {
    Kind.CURVE: "a missing curve",
    Kind.SPLIT: "two kinds of rows",
    Kind.SPREAD: "unequal variance",
    Kind.SKEW: "skewed errors",
    Kind.TAILS: "heavy tails",
}


def checked_detection(model: Model, alpha: float, run: Executor) -> Detection:
    """Search for outliers, and warn if those that fail do so through a fault of the model."""
    model.require("The search for outliers", Need.LEAST_SQUARES)
    warn_if_exact(model)
    found = detect(model, check_level("alpha", alpha), run)
    if len(found.rows):
        judged = judge_responses(Fits(model, run), found, NO_ROWS, alpha)
        if judged.refuted and len(judged.outliers) + len(judged.doubtful) < len(found.rows):
            signs = " and ".join(_FAULTS[fault.kind] for fault in judged.faults) or "a long tail"
            warn(
                f"This test assumes normal errors, and the model shows {signs}, so sound rows may "
                f"fail it. By the data's own tail, which report uses, {len(judged.outliers):,} "
                f"rows are outliers, where this test names {len(found.rows):,}."
            )
    return found


def outliers(
    fit: Fit, alpha: float = 0.05, *, workers: int | None = None, progress: bool | None = None
) -> OutlierTable:
    """Find the rows that do not follow the model, however many of them hide each other.

    The level is proved: with independent normal errors and no outliers, the chance that ``rows``
    is not empty is at most ``alpha``. The search for sets to test is seeded, and it can miss.
    A missing curve, unequal variance and skewed errors fail these tests too. It then warns,
    and `report` judges the rows by the data's own tail.

    Parameters
    ----------
    fit : Fit
    alpha : float
    workers, progress
        As in `fit`.

    Returns
    -------
    Table
        One entry for each input row. ``robust_residual`` is in standard deviations of the fit
        without the suspects, and ``robust_distance`` is that of the numeric predictors from
        their bulk. ``kind`` is ``"regular"`` or ``"outlier"``, or far out in the predictors
        ``"good leverage"`` or ``"bad leverage"``. The attributes are ``rows``, ``suspects``,
        ``p_value``, ``fit`` and ``complete``.

    Examples
    --------
    >>> import fastinfl as fi
    >>> x = [*range(12), 40, 41, 42]
    >>> y = [0.2, 0.9, 2.1, 3.2, 3.8, 5.1, 5.9, 7.2, 8.0, 8.8, 10.1, 11.2, 5, 4, 6]
    >>> found = fi.outliers(fi.fit(x, y))
    >>> found.rows, found["kind"][-1], found.fit.coef[1:].round(2)
    (array([12, 13, 14]), 'bad leverage', array([1.]))
    """
    run = Executor(workers, progress)
    return OutlierTable(checked_detection(model_of(fit), alpha, run), run)
