"""Chooses the estimator of a formula with random effects, and refuses what it cannot have."""

from ..design.source import Source
from ..errors import InputError
from ..estimators.mixed.estimator import Mixed


def has_random_effects(source: Source) -> bool:
    written = source.builder.written
    return bool(written and written.formula.random_intercept is not None)


def refuse_beside_random_effects(**given: object) -> None:
    """Each keyword is an option that a mixed model does not take, and whether it was given."""
    remedies = {
        "family": "Generalized mixed models are not built. Leave out family, or absorb the factor "
        "and cluster by it, as in 'y ~ x | g' with cluster='g'.",
        "instruments": "Instruments beside random effects are not built. Absorb the factor, as in "
        "'y ~ w | g | x ~ z'.",
        "absorb": "Random effects beside absorbed ones are not built. Leave out absorb, and put "
        "those factors among the predictors, as in C(year).",
        "vcov": "A mixed model has the standard errors that follow from its variances, and robust "
        "ones are not built. Leave out cluster and vcov.",
        "singletons": "A row that is alone in its level tells a mixed model something, so it is "
        "kept. Leave out singletons.",
    }
    for option, is_given in given.items():
        if is_given:
            raise InputError(remedies[option])


def mixed(source: Source, reml: bool) -> Mixed:
    formula, terms = source.builder.written.formula, source.builder.terms
    names = [name for term in terms if term.varies_by for name in term.names]
    factor = ":".join(formula.effects[0])
    slopes = [name.removesuffix(f" | {factor}") for name in names]
    if not (slopes or formula.random_intercept):
        raise InputError(
            f"There is no random effect: nothing is left to vary by {factor}. Before its bar come "
            "1, or the terms whose slopes vary."
        )
    intercept = "Intercept"
    while intercept in source.names:
        intercept += "_"
    return Mixed(intercept if formula.intercept else None, slopes, formula.random_intercept, reml)
