"""Says what a survey could not check, or did not."""

from .. import text
from .naming import Namer
from .survey import Survey

MANY_LEVELS = "The levels are too many to search all rows, so only the most extreme were tested."


def _unchecked_rows(survey: Survey, name: Namer) -> list[str]:
    said = []
    if len(survey.lone):
        said.append(
            f"Leverage 1: the fit passes through {name.phrase(survey.lone)} whatever the response "
            "there. A coefficient rests on each such row alone, and no test can check it."
        )
    if len(rows := survey.pinned):
        said.append(
            f"Alone in a level, or the only link between levels: {name.phrase(rows)}. The effects "
            "fit such singletons exactly, so they move no coefficient and no test can check them."
        )
    if len(rows := survey.model.selection.unvarying):
        said.append(
            f"Left out as no_variation: {name.phrase(rows)}. The response is the same throughout "
            "their absorbed level, so they tell nothing about the coefficients."
        )
    return said


def _skipped_checks(survey: Survey, name: Namer | None = None) -> list[str]:
    said, searches = [], survey.searches
    if any(found.stopped for found in searches):
        said.append(
            f"The search of pairs and triples reached its time limit of {survey.time_limit:g} s, "
            "so worse ones may exist."
        )
    if len(survey.excluded):
        rows = name.phrase(survey.excluded) if name else ""
        said.append(f"Pairs and triples that hold {rows} were not searched.")
    if count := max((found.skipped for found in searches), default=0):
        said.append(
            f"Pairs and triples were not sought for the {count:,} coefficients that single rows "
            "move least."
        )
    if count := survey.separating.untried:
        said.append(f"At least {count:,} more rows may separate the data, and were not refitted.")
    if skipped := sorted(survey.stability.skipped):
        names = [text.printable(survey.model.names[j], 24) for j in skipped[:3]]
        said.append(
            f"One row or cluster may change the verdict on {text.listed(names, len(skipped))}. "
            "That was not checked at this size: use leave_out."
        )
    return said


def is_thorough(survey: Survey) -> bool:
    """Whether no check was skipped or cut short."""
    return not _skipped_checks(survey)


def caveats(survey: Survey, name: Namer) -> list[str]:
    """The last findings."""
    said, found = _unchecked_rows(survey, name), survey.outlying
    if found and found.values == 2:
        said.append(
            "The response has two values, so its errors can be neither normal nor of equal "
            "variance."
            + " Robust errors such as 'HC3', or the family 'binomial', allow for that."
            * (not survey.model.estimator.variance)
        )
    elif found and found.values:
        said.append(f"The response is discrete, with {found.values} values, so tests are rough.")
    if (
        found
        and found.law
        and found.law.ignores_weights
        and survey.model.spec.source.sample().w.size
    ):
        said.append("Each row is tested as a single outcome, whatever its weight.")
    if found and found.law and survey.detection and not survey.detection.complete:
        said.append(MANY_LEVELS)
    if count := max((one.candidates or 0 for one in survey.searches), default=0):
        said.append(f"Pairs and triples were sought among the {count:,} most extreme rows.")
    return said + _skipped_checks(survey, name)
