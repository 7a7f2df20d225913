"""What the terms of a report mean."""

TERMS = {
    "outlier": "A row too far from the fit of the other rows for chance. Chance is judged by the "
    "model's law where the data bear that out, and otherwise by their own tail.",
    "own tail": "The largest errors of real data thin out steadily. Rows are outliers only if a "
    "gap parts them from that tail.",
    "doubtful": "A row that fails the test only at a looser level, or by a law that is in doubt.",
    "influential": "A row or set whose Cook's distance is past the cut-off, and past what noise on "
    "the same predictors gives.",
    "separating": "A row without which the predictors tell some outcomes perfectly.",
    "suspect": "Any of those four. It is a row to look into, and not a proven error.",
    "leaned on": "A row that moves the fit far, but no further than clean rows can.",
    "expected": "The response that the fit without the rows that stand off it gives.",
    "p_value": "The chance that clean data have a row so far off, or a gap so wide, anywhere.",
    "far_out": "The predictor in which a row is far from most others.",
    "one step": "A quick estimate of a deletion. It falls short where a row matters most.",
    "refit": "The model estimated again without some rows.",
    "robust distance": "How far out a row's predictors lie, measured from the bulk of the rows.",
    "sigma": "The standard deviation of the residuals.",
    "dispersion": "The variance of the responses over that which the family gives their means.",
    "stderr": "The standard error of a coefficient.",
    "cooks_d": "Cook's distance: how far a deletion moves all the coefficients together.",
    "partial_cooks_d": "Cook's distance of the named coefficients alone, without absorbed effects.",
    "dfbetas": "How far one row moves one coefficient, in classical standard errors.",
    "dffits": "How far a row moves its own fitted value, in standard errors.",
    "studentized_external": "A row's residual, in standard errors of the fit without that row.",
    "deviance_residual": "The signed root of a row's share of the deviance.",
    "leverage": "A row's hold on its own fitted value, from 0 to 1. At 1 the fit passes through.",
    "covratio": "The factor by which deleting a row changes the coefficients' joint variance.",
    "ld_sigma": "How far a row moves the estimate of the variance, as a likelihood distance.",
    "modified_cook": "Atkinson's form of Cook's distance, which also weighs the row's own error.",
}


def terms_in(page: str) -> dict[str, str]:
    """Those that a page uses."""
    return {term: sense for term, sense in TERMS.items() if term in page}
