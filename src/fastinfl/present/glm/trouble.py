"""Decides whether a GLM's own assumptions hold, on a sample of its rows."""

from typing import NamedTuple

import numpy as np
from scipy import special

from ...data.source import Block
from ...diagnosis.faults import LEVEL
from ...estimators.glm.laws import Kind, Law
from ...executor import Executor
from ...model.interfaces import MEAN, OBSERVED, PRIOR
from ...model.model import Model
from ...robust.sample import draw_sample
from .pool import named_coordinates

DISPERSION_LEVEL = 0.01  # looser than the others, since every probability rests on it
_SAMPLE, _SAMPLE_CELLS = 20_000, 4 * 10**6
_MOST_COLUMNS = 50
# With many rows every check rejects, so each also needs an effect that matters.
_DISPERSION = 1.15
_BEND = 0.1  # the root mean square that a square adds to the linear predictor


class Trouble(NamedTuple):
    """The faults of a GLM."""

    dispersion: float | None = None  # Pearson's, if the law cannot explain it
    curve: str | None = None  # the column whose square is missing
    trailing: int = 0  # rows that the law rules out, but that do not stand apart

    @property
    def spoils_law(self) -> bool:
        return bool(self.dispersion or self.trailing)


def sample_of(model: Model, run: Executor) -> Block:
    """Some working rows."""
    width = model.solution.rank
    return draw_sample(model, max(min(_SAMPLE, _SAMPLE_CELLS // width), 2 * width), run)[1]


def overdispersion(model: Model, law: Law | None, sample: Block) -> float | None:
    """Pearson's statistic against a chi-square with its mean and variance under the law."""
    if not model.fixes_dispersion or (law and law.kind is Kind.BINARY):
        return None
    dispersion, degrees = model.sigma**2, float(model.df_resid)
    if law:
        y, mean, prior = (sample.further[role] for role in (OBSERVED, MEAN, PRIOR))
        variance, kurtosis = law.moments(mean, prior)
        # Rows that expect next to nothing would swamp both the statistic and its variance.
        telling = kurtosis < 100
        if not telling.any():
            return None
        squares = (y - mean)[telling] ** 2 / variance[telling]
        dispersion = float(squares.mean()) * model.n / model.df_resid
        degrees = len(squares) * model.df_resid / model.n / (1 + kurtosis[telling].mean() / 2)
    improbable = special.chdtrc(degrees, dispersion * degrees) < DISPERSION_LEVEL
    return dispersion if improbable and dispersion > _DISPERSION else None


def missing_curve(model: Model, sample: Block) -> str | None:
    """The score test of each column's square, with the larger of two estimates of its variance."""
    x = sample.x[:, :_MOST_COLUMNS]
    if model.effects or model.df_resid < 20 or not x.size:
        return None
    q, e = named_coordinates(model, sample)
    spans = np.ptp(x, axis=0)
    squares = ((x - x.mean(axis=0)) / np.where(spans, spans, 1.0)) ** 2 * np.sqrt(sample.w)[:, None]
    freed = squares - q @ np.linalg.lstsq(q.T @ q, q.T @ squares, rcond=1e-10)[0]
    lengths = (freed**2).sum(axis=0)
    new = np.flatnonzero(lengths > 1e-8 * (squares**2).sum(axis=0))
    if not len(new):
        return None
    freed, lengths = freed[:, new], lengths[new]
    scores = e @ freed
    z = np.abs(scores) / np.sqrt(np.maximum(e**2 @ freed**2, lengths * model.root_dispersion**2))
    best = z.argmax()
    bend = abs(scores[best]) / np.sqrt(lengths[best] * sample.w.sum())
    if model.state.family.link.has_units:  # whose predictors have units
        bend = abs(scores[best]) / np.sqrt(lengths[best] * sample.further[PRIOR].sum())
    real = 2 * special.ndtr(-z[best]) * len(new) < LEVEL and bend > _BEND
    return model.source.names[new[best]] if real else None
