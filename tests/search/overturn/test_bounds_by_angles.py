"""Each inequality behind `overturn`'s lower bound, for every size, against all subsets."""

import itertools
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest
from cases import question_on
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import fastinfl as fi
from fastinfl.deletion.budget import Budget
from fastinfl.deletion.conclusions import Target
from fastinfl.executor import Executor
from fastinfl.fitting.fit import model_of
from fastinfl.search.overturn.bounds.angles import Attempt, Climb, Goal, Goals, Ladder
from fastinfl.search.overturn.bounds.loss import Loss
from fastinfl.search.overturn.bounds.pairs import Layout, PairSum, Resources
from fastinfl.search.overturn.bounds.partialled import partial_out
from fastinfl.search.overturn.bounds.reach import Reach, Sums, most_rows, widths_of

RUN = Executor(1, False)
BUDGET = Resources(RUN, Budget())
ROUNDING = 1e-9
SHAPES = ["plain", "no constant", "absorbed", "dummies", "two factors"]


@cache
def subsets(n, most):
    """A Boolean line for each subset of up to ``most`` of n items, the empty one too."""
    chosen = [c for k in range(most + 1) for c in itertools.combinations(range(n), k)]
    return np.array([np.isin(np.arange(n), c) for c in chosen])


def dummies(codes):
    return (codes[:, None] == np.unique(codes)).astype(float)


class Study:
    """A small design, with tiny levels and by turns weights, ties, heavy tails and groups."""

    def __init__(self, seed, shape, t=3.0, vcov="classical", n=17, most=4):
        rng = np.random.default_rng([seed, SHAPES.index(shape)])
        grouped = seed % 3 == 2
        n *= 1 + 2 * grouped
        draws = rng.standard_t(2, (n, 3)) if seed % 4 == 1 else rng.uniform(-2, 2, (n, 3))
        x, other, noise = (np.round(draws) if seed % 4 == 3 else draws).T
        w = rng.uniform(0.3, 3, n) if seed % 2 else np.ones(n)
        level = rng.permutation(np.r_[0, 1, 1, 2, 2, 2, 3 + np.arange(n - 6) % 2])
        self.groups = rng.permutation(n) % 17 if grouped else None
        if grouped and seed % 2:  # levels within the groups
            level = self.groups
        factors = {"absorbed": [level], "two factors": [level, np.arange(n) % 2]}.get(shape, [])
        X = np.c_[x, other, dummies(level)[:, 1:]] if shape == "dummies" else np.c_[x, other]
        constant = np.ones((n, int(shape != "no constant")))
        self.root, self.most = np.sqrt(w), most
        self.others = np.hstack([X[:, 1:], constant, *map(dummies, factors)]) * self.root[:, None]
        self.clusters = None
        if vcov.startswith("CR"):
            self.clusters = self.groups if grouped and seed % 2 else rng.permutation(n) % (n // 2)

        def fit(y):
            options = {"absorb": factors or None, "vcov": vcov, "cluster": self.clusters}
            return fi.fit(X, y, w, intercept=shape != "no constant", **options)

        first = fit(noise)
        self.j = first.names.index("x1")
        y = noise + (t * first.stderr[self.j] - first.coef[self.j]) * x
        self.fit, self.x, self.y = fit(y), x * self.root, y * self.root
        self.model = model_of(self.fit)
        question = question_on(self.fit, "x1", self.groups)
        self.influence, self.items = question.influence, question.groups
        self.ways = question.deleter.clusters
        chosen = subsets(17 if grouped else n, most)
        self.sizes, self.deleted = chosen.sum(axis=1), chosen[:, self.groups] if grouped else chosen

    def ladders(self):
        models = partial_out(self.influence, self.groups, 100, RUN)
        return [Ladder(model, self.groups, BUDGET, self.rank_lost) for model in models]

    def rank_lost(self, rows):
        columns = np.c_[self.x, self.others]
        return np.linalg.matrix_rank(columns) - np.linalg.matrix_rank(np.delete(columns, rows, 0))

    def residuals(self, values, on=None):
        """For each subset, the residuals of some columns after it is deleted."""
        kept = ~self.deleted[:, :, None]
        columns, values = kept * (self.others if on is None else on), kept * values
        return values - columns @ (np.linalg.pinv(columns, rcond=1e-10) @ values)

    def products(self):
        """S for x and y, each of length 1 before any deletion; and the residual degrees."""
        left = self.residuals(np.c_[self.x, self.y])
        left /= np.linalg.norm(left[0], axis=0)
        rank = np.linalg.matrix_rank(~self.deleted[:, :, None] * self.others) + 1
        return left.transpose(0, 2, 1) @ left, (~self.deleted).sum(axis=1) - rank


@given(st.integers(0, 10**6), st.integers(1, 9))
def test_the_knapsack_bounds_every_choice(seed, most):
    rng = np.random.default_rng(seed)
    levels, scores = rng.integers(0, 4, 9), np.round(rng.normal(size=9), seed % 3)
    table = rng.exponential(size=(4, 10)) * (seed % 2) * (np.arange(10) > 0)
    layout, chosen = Layout(levels), subsets(9, most)
    counts = (chosen @ np.eye(4)[levels]).astype(int)
    best = (chosen @ scores + table[np.arange(4), counts].sum(axis=1)).max()
    bonus = table[np.sort(levels), layout.taken]
    choice = layout.choose(scores, bonus, most)
    assert best - ROUNDING <= choice.bound <= best + (2 * best if seed % 2 else 0) + 1e-7
    assert choice.items.sum() <= most + ROUNDING
    assert choice.items @ scores + choice.places @ bonus == pytest.approx(choice.bound)


@pytest.mark.parametrize("squared", [False, True])
@pytest.mark.parametrize("seed", range(6))
def test_sums_over_pairs(seed, squared):
    rng = np.random.default_rng(seed)
    vectors = rng.standard_t(3, (12, 1 + seed % 3)).round(seed % 2 * 8)
    linear = rng.normal(size=12) * 3 - 4 * (seed > 3)
    pairs, total = (
        (vectors @ vectors.T) ** (1 + squared),
        PairSum(Layout(np.zeros(12)), squared, BUDGET),
    )
    for size in range(1, 13):
        chosen = subsets(12, size)
        best = (chosen @ linear + ((chosen @ pairs) * chosen).sum(axis=1)).max()
        for _ in range(6):
            bound = total.bound(linear, vectors, np.zeros(12), size, True).bound
            total.tighten(0.2)
            assert bound >= best - ROUNDING * (1 + best)
            assert size > 1 or bound == pytest.approx(best)


@pytest.mark.parametrize("seed", range(8))
def test_items_that_were_never_looked_at_are_covered(seed):
    rng = np.random.default_rng(seed)
    # Short vectors that are parallel, and so beat the many long ones that look more promising.
    vectors = np.r_[np.eye(200), np.full((3, 200), 0.8 / 200**0.5)][rng.permutation(203)]
    total = PairSum(Layout(np.zeros(203)), bool(seed % 2), BUDGET)
    best, nothing = 9 * 0.64 ** (1 + seed % 2), np.zeros(203)
    assert total.bound(nothing, vectors, nothing, 3, False).bound < best
    total.tighten(seed / 10)
    assert total.bound(nothing, vectors, nothing, 3, True).bound >= best - ROUNDING


@pytest.mark.parametrize("shape", SHAPES)
def test_shrinkage_loss_and_room(shape):
    finite = 0
    for seed in range(12):
        study = Study(seed, shape)
        ladders, products = study.ladders(), study.products()[0]
        for richer in (ladder[rung] for ladder in ladders for rung in (0, 2)):
            model = richer.model
            levels = dummies(model.levels)[:, int(model.levels.min() == 0) :] * study.root[:, None]
            left = (
                study.residuals(model.z, levels)
                if levels.size
                else ~study.deleted[..., None] * model.z
            )
            shrinkages = 1 - np.linalg.eigvalsh(left.transpose(0, 2, 1) @ left).min(
                axis=1, initial=1
            )
            u, credit = model.x - model.y / 2, model.y**2 * (seed % 2)
            kept = (study.residuals(u[:, None], np.c_[levels, model.z]) ** 2).sum(axis=(1, 2))
            losses = u @ u - kept - study.deleted @ credit
            goal = Goal(np.array([1.0, -0.2]), np.array([0.1, 1.0]), 1e4)
            goals = SimpleNamespace(at=lambda size, least, goal=goal: goal)
            rooms = goal.first @ products @ goal.second + goal.margin
            loss, attempt = Loss(richer), Attempt(ladders[0][0].model, richer, 0.6 + seed / 10)
            for size in range(1, study.most + 1):
                within, shrinkage = study.sizes <= size, richer.shrinkage(size, 4, True)
                assert shrinkage >= shrinkages[within].max() - ROUNDING
                for _ in range(3):
                    bound = loss.bound(u, credit, size, shrinkage, True)[0]
                    loss.tighten(0.2)
                    assert bound >= losses[within].max() - ROUNDING
                # A margin that is ample makes it prove its room, and not just estimate it.
                assert attempt.room(goals, size, 1, True) <= rooms[within].min() + ROUNDING
                attempt.room(goals, size, 4, False)
                finite += bound < u @ u
    assert finite >= 12  # or the test would show nothing


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(
    ("kind", "toward", "t"), [("flip", -1, 9), ("lose", -1, 16), ("gain", 1, 0.1), ("gain", -1, 3)]
)
def test_no_size_is_ruled_out_that_does_it(shape, kind, toward, t):
    ruled_out = 0
    for seed in range(6):
        study = Study(seed, shape, t / (1 + seed % 2), n=15)
        products, df = study.products()
        with np.errstate(all="ignore"):
            r = products[:, 0, 1] / np.sqrt(products[:, 0, 0] * products[:, 1, 1])
            ratio = r * np.sqrt(df / (1 - r * r)) / stats.t.isf(0.025, df)
        done = {"flip": ratio < 0, "lose": abs(ratio) < 1, "gain": toward * ratio > 1}[kind]
        target = Target(kind, toward, 0.05)
        reach = Reach(study.influence, study.items, target, study.most, study.ways)
        goals = Goals(study.model, target, reach, most_rows(study.items, study.most))
        for size in range(1, study.most + 1):
            least = products[study.sizes <= size].min(axis=0)
            goal, doing = (
                goals.at(size, lambda mix, least=least: mix @ least @ mix),
                done & (study.sizes == size),
            )
            assert (goal.first @ products[doing] @ goal.second < ROUNDING - goal.margin).all()
            assert reach.open[size] or not doing.any()
        known = max(
            itertools.islice(Climb(goals, study.ladders(), study.most).sizes(0), 4), default=0
        )
        assert not done[study.sizes <= known].any()
        ruled_out += known
    assert ruled_out > 0


def half_width(study, rows, vcov):
    rest = fi.refit(study.fit, rows)
    df = len(set(np.delete(study.clusters, rows))) - 1 if vcov == "CR1" else rest.df_resid
    return rest.stderr[study.j] * stats.t.isf(0.025, df)


@pytest.mark.filterwarnings("ignore::fastinfl.InfluenceWarning")
@pytest.mark.parametrize("vcov", ["classical", "HC0", "HC1", "HC2", "HC3", "CR1"])
def test_the_widths_of_intervals(vcov):
    useful = 0
    for seed, shape in zip(range(6), ["plain", "absorbed", "no constant"] * 2, strict=True):
        study = Study(seed, shape, vcov=vcov, n=24, most=2)
        influence, model = study.influence, study.model
        h = np.where(influence.h < 1, influence.h, 0.0)
        sums = Sums.of(influence.a, influence.e, h, study.items, 2, 1e-9)
        widths = widths_of(influence, h, study.items, sums, 0.05, study.ways)
        unit = model.unit_errors[study.j] * model.solution.root_rss
        for size in np.flatnonzero(sums.bounded)[1:]:
            every = map(np.flatnonzero, study.deleted[study.sizes == size])
            real = np.array([half_width(study, rows, vcov) for rows in every]) / unit
            assert widths.least[size] <= real.min() <= real.max() <= widths.most[size]
            useful += widths.most[size] < 4 * real.max()
    assert useful >= 3
