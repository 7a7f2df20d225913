"""What the terms of a report mean."""

TERMS = {
    "outlier": "A row too far from the fit of the other rows for normal errors to explain.",
    "doubtful": "A row that fails the outlier test only at a looser level.",
    "influential": "A row, pair or triple whose Cook's distance is past the cut-off, and past what "
    "noise on the same predictors gives.",
    "suspect": "Any of those three. It is a row to look into, and not a proven error.",
    "partner": "A row that is influential together with an outlier, in the fit of all rows.",
    "adds little": "A subset that moves the fit not much further than a smaller one already named.",
    "p, held to": "The chance that clean data look so extreme, and the level that it had to pass. "
    "That of the outliers allows for the whole search.",
    "prediction t": "A row's distance from the fit without the rows that stand off it, in standard "
    "errors of a prediction.",
    "robust distance": "How far out a row's predictors lie, measured from the bulk of the rows.",
    "sigma": "The standard deviation of the residuals.",
    "stderr": "The standard error of a coefficient.",
    "cooks_d": "Cook's distance: how far a deletion moves all the coefficients together.",
    "partial_cooks_d": "Cook's distance of the named coefficients alone, without absorbed effects.",
    "dfbetas": "How far one row moves one coefficient, in classical standard errors.",
    "dffits": "How far a row moves its own fitted value, in standard errors.",
    "studentized_external": "A row's residual, in standard errors of the fit without that row.",
    "leverage": "How unusual a row's predictors are, from 0 to 1. At 1 the fit must pass through.",
    "covratio": "The factor by which deleting a row changes the coefficients' joint variance.",
    "ld_sigma": "How far a row moves the estimate of the variance, as a likelihood distance.",
    "modified_cook": "Atkinson's form of Cook's distance, which also weighs the row's own error.",
    "flagged": "How many rows are past a measure's customary cut-off.",
}

GLM_TERMS = {
    "outlier": "A row whose response is too improbable under a refit without the outliers.",
    "doubtful": "A row with over twice the deviance residual of the others, where no law of the "
    "response can be trusted to give a probability.",
    "influential": "A row or set whose Cook's distance is past the cut-off by a refit, and past "
    "what data drawn from the model give.",
    "separating": "A row without which the predictors tell some outcomes perfectly, so that "
    "coefficients grow without limit.",
    "suspect": "Any of those four. It is a row to look into, and not a proven error.",
    "one step": "A quick estimate of a deletion, by one Newton step. It falls short where a row "
    "matters most.",
    "refit": "The model estimated again without some rows, to convergence.",
    "expected": "A row's mean under the refit without the rows that stand off the fit.",
    "p, held to": "The chance of so extreme a response in any of the rows, and the level that it "
    "had to pass. It allows for the error of the coefficients.",
    "dispersion": "The variance of the responses over that which the family gives their means.",
    "deviance_residual": "The signed root of a row's share of the deviance.",
    **{term: TERMS[term] for term in ("stderr", "cooks_d", "partial_cooks_d")},
    "leverage": "A row's hold on its own fitted value, from 0 to 1. It is small where the fit is "
    "sure of an outcome, however unusual the predictors are.",
}
