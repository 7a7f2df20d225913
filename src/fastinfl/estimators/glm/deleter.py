"""What a GLM adds to deletions from its working problem: the deviance, and its own predictor."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from ...deletion.deleter import Deleter
from ...deletion.deletions import Deletions, Sets
from ...deletion.single.passes import measure_some
from ...executor import Executor
from ...model.model import Model, NotConverged
from ...model.selection import Status
from .scoring import Problem
from .steps import Rows


class GlmDeleter(Deleter):
    """One Newton step is exact in the working problem, and a guess at the refit."""

    def one_step(self, found: Deletions, sets: Sets) -> Deletions:
        model, name, singular = self.model, "deviance_residual", found.codes == Status.SINGULAR
        rows, back = np.unique(sets.rows, return_inverse=True)
        own = sets.totals(measure_some(model, [name], rows, self.run)[0][name][back] ** 2)
        if not model.sigma:  # nothing moves a fit without residuals
            zero = np.where(singular, np.nan, 0.0)
            found = replace(found, left=zero, full=zero, named=zero)
        if model.fixes_dispersion:
            found.codes[np.isin(found.codes, (Status.EXACT_FIT, Status.EXACT_WITHOUT))] = Status.OK
        # As in Williams's residual: the set's own deviance goes, and the others' fit improves.
        # Where a level is emptied that gain is not known.
        gain = np.where(singular, np.nan, np.nan_to_num(found.kept))
        return replace(found, removed=own / (model.solution.root_rss**2 or np.inf) + gain)

    def squared_move(self, rest: Model) -> float:
        """Σw(Δη)² over the rows of the whole fit."""
        model = self.model
        rows = Rows(model.state.family, model.selection, Status.MISSING in model.unused)
        weigh = partial(rows.weigh, model.state.predictor, rest.state.predictor)
        parts = model.linear_spec.source.map(weigh, Executor(1, False), "Comparing")
        return sum(squares for squares, _ in parts)


class NegativeBinomialDeleter(GlmDeleter):
    """A refit has a θ of its own, and deviances under different θ cannot be compared."""

    def deviance_left(self, rest: Model) -> float:
        """The least that the remaining rows can have under the θ of the whole fit."""
        family = self.model.state.family
        try:
            problem = Problem(rest.spec, family, Executor(1, False))
            return problem.maximize(family, rest.state).deviance
        except NotConverged:
            return math.nan
