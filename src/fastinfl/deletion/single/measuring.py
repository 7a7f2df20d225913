"""Pass two for one block: the kernel's inputs, and the edge rules around it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

import numpy as np
from scipy import special

from ...design.builder import OFFSET
from ...design.source import Block, Coded
from ...distributions.tails import chi2_upper, f_upper
from ...executor import Executor
from ...kernels.measures import LINES, Geometry, Patches, Request, measure_rows
from ...kernels.tiles import aligned
from ...lazy import cached_property
from ...model.coded import map_rows
from ...model.estimator import DEVIANCE_RESIDUAL, MEAN, OBSERVED
from ...model.model import Model
from ...model.selection import NO_ROWS, Selection, Status
from ...model.solution import FRAGILE, Solution

_PREDICTION, _FIRST_Q, _DISTANCE, _FIRST_DIRECTION = range(4)
_NO_TALLIES, _NO_EFFECTS = np.empty((0, 4)), np.empty(0)
_NO_RESPONSES = np.empty(0), np.empty(0), np.empty(0)
# The measures of the named coefficients alone, which are 0 for a row that absorbed effects fit.
NAMED_ONLY = ("partial_cooks_d", "dfbetas", "dfbeta")
_P_VALUES = ("outlier_p", "outlier_p_bonferroni")


@dataclass(frozen=True)
class Summary:
    """The columns are a row's prediction, the first entry of its q, its distance for WSSD, any Cx
    and last the length of the rest of q. ``geometry`` reads them.
    """

    whole: Geometry
    maps: np.ndarray
    geometry: Geometry

    @classmethod
    def of(cls, whole: Geometry, is_directed: bool) -> "Summary":
        directions = whole.directions @ whole.whiten[:-1] if is_directed else whole.whiten[:0]
        maps = np.vstack([whole.whiten[-1], whole.whiten[0], 0 * whole.shift, directions])
        lines = np.eye(len(maps) + 3)[1:]  # of the data tile, which starts with √w
        geometry = whole._replace(
            shift=lines[-1] * whole.shift[-1],
            whiten=lines[[_FIRST_Q, -2, _PREDICTION]],
            directions=lines[_FIRST_DIRECTION:-2],
            means=0 * lines[0],
            spreads=lines[_DISTANCE],
            directs_data=True,
        )
        return cls(whole, maps, geometry)

    @np.errstate(invalid="ignore", over="ignore")  # in rows that are not in use
    def columns(self, x: Coded, y: np.ndarray) -> np.ndarray:
        whole = self.whole
        columns = map_rows(x, y, whole.shift, whole.whiten[1:-1], self.maps)
        if whole.spreads.any():
            layout, means = x.layout, (whole.means + whole.shift)[1:-1]
            squares = whole.spreads[1:-1] ** 2
            numbers = np.square(x.numbers - means[layout.numeric])
            # A dummy is as far from its mean as if it were 0, and further by this if it is 1.
            dummies = x.of_dummies(squares * (1 - 2 * means), 0 * means)
            dummies += layout.of_levels(squares * means**2).sum()
            distances = np.einsum("ij,j->i", numbers, squares[layout.numeric]) + dummies
            columns[:, _DISTANCE] = np.sqrt(distances.clip(0))
        return columns


@dataclass(frozen=True)
class Corrections:
    """Rows whose deletion was worked out from the data, with the values and status of each."""

    rows: np.ndarray = field(default_factory=NO_ROWS.copy)
    values: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))
    codes: np.ndarray = field(default_factory=lambda: np.empty(0, np.uint8))
    own: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))  # of an estimator's measurer


class Audit(NamedTuple):
    """What a pass learned on the way: the fragile rows, Σh, Σe² and the tallies."""

    fragile: np.ndarray
    leverage: float
    squares: float
    counts: np.ndarray

    def merge(self, other: "Audit") -> "Audit":
        return Audit(
            np.concatenate([self.fragile, other.fragile]),
            self.leverage + other.leverage,
            self.squares + other.squares,
            self.counts + other.counts,
        )


def _cook_weisberg_constant(p: int, df: int) -> float:
    if df < 2:
        return math.nan
    if df < 10_000 * p:
        return p / 2 * math.log(f_upper(0.05, p, df) / f_upper(0.05, p, df - 1))
    # The two quantiles agree to many digits, so the slope in 1/df comes from a wider step.
    middle = (1 / df + 1 / (df - 1)) / 2
    rise = math.log(f_upper(0.05, p, 0.5 / middle) * p / chi2_upper(0.05, p))
    return -p / 2 * rise / (2 * middle) / (df * (df - 1.0))


def _geometry(model: Model, names: Sequence[str]) -> Geometry:
    solution, r = model.solution, model.reduction.r
    scales = model.unit_errors
    spreads = np.zeros(len(r))
    if "wssd" in names:
        slopes = model.coef[int(model.design.added_intercept) :]
        per_sd = math.nan
        if not math.isnan(model.r_squared):
            per_sd = r[0, 0] * math.sqrt(1 - 1 / model.n) / model.root_tss
        varying = np.abs(r[1:, 1:-1]).any(axis=0) & ~np.isnan(slopes)
        spreads[1:-1] = np.where(varying, slopes, 0.0) * per_sd
    constant = (
        _cook_weisberg_constant(model.rank, model.df_resid) if "cook_weisberg" in names else 0.0
    )
    return Geometry(
        shift=solution.shift,
        whiten=np.concatenate([solution.whiten, solution.slopes[None]]),
        directions=model.coef_map / np.where(np.isnan(scales), 1.0, scales)[:, None],
        scales=scales,
        means=r[0] / r[0, 0],
        spreads=spreads,
        level=float(solution.shift[-1] + model.source.origin[-1]),
        n=float(model.n),
        rank=float(model.rank),
        named_rank=float(model.named_rank),
        mean_weight=float(r[0, 0] ** 2 / model.n),
        root_rss=solution.root_rss,
        cook_weisberg=constant,
        fragile=fragile_limit(model),
        known_sigma=model.root_dispersion if model.fixes_dispersion else 0.0,
        sense=-1.0 if model.estimator.link_falls else 1.0,
        directs_data=False,
    )


def _responses(block: Block) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """What the working rows of a GLM do not tell."""
    roles = OBSERVED, MEAN, DEVIANCE_RESIDUAL
    observed, mean, deviance = (np.ascontiguousarray(block.further[role]) for role in roles)
    return observed, mean, deviance


def fragile_limit(model: Model) -> float:
    """How near zero 1 − h or 1 − b may come before it is recomputed from the data."""
    return fragile_limit_of(model.solution)


def fragile_limit_of(solution: Solution) -> float:
    """The same for any solution, such as that without some rows."""
    doubt = solution.root_noise / solution.root_rss if solution.root_rss else 0.0
    return min(0.5, max(FRAGILE, 1e-13 * solution.condition, 4 * doubt * doubt))


class Measurer:
    """Computes chosen measures for any block. It holds no data, so it can go to a worker.

    Besides the catalogue's names it knows the kernel's other lines, and ``"q"``, the rows of Q.
    """

    in_place_of: ClassVar[Mapping[str, str]] = {}  # measures that a model defines as others

    def __init__(
        self,
        model: Model,
        names: Sequence[str],
        corrections: Corrections,
        tallies: Sequence[tuple[str, float, float]] = (),
    ) -> None:
        self.names = list(names)
        self.corrections = corrections
        self._selection: Selection = model.selection
        self._effects, self._generalized = model.effects, model.estimator.has_working_rows
        self._inspect = Status.MISSING in model.unused
        self._geometry = _geometry(model, [*names, *(name for name, _, _ in tallies)])
        self._n, self._df = model.n, model.df_resid - 1
        self._usual = Status.OK if self._df or model.fixes_dispersion else Status.NO_SPARE_DF
        if not model.root_dispersion:
            self._usual = Status.EXACT_FIT
        k, first = len(model.names), len(LINES)
        self._matrices = {
            "dfbetas": range(first, first + k),
            "dfbeta": range(first + k, first + 2 * k),
            "q": range(first + 2 * k, first + 2 * k + model.solution.rank),
        }
        lines: list[int] = []
        self._places: dict[str, int | slice] = {}
        for name in names:
            start = len(lines)
            lines.extend(self._lines(name))
            self._places[name] = slice(start, len(lines)) if name in self._matrices else start
        self.height = len(lines)
        counted = [(self._lines(name), lower, upper) for name, lower, upper in tallies]
        lines.extend(run.start for run, _, _ in counted)
        bounds = [(run.start, run.stop, lower, upper) for run, lower, upper in counted]
        self._request = Request(
            np.array(lines, np.int64), np.array(bounds, float) if bounds else _NO_TALLIES
        )

    @staticmethod
    def amended(model: Model, known: Corrections, run: Executor) -> Corrections:
        """Add to the values of fragile rows what else this measurer needs of them."""
        return known

    def _lines(self, name: str) -> range:
        if name in self._matrices:
            return self._matrices[name]
        name = self.in_place_of.get(name, name)
        line = LINES.index("studentized_external" if name in _P_VALUES else name)
        return range(line, line + 1)

    def columns(self, out: np.ndarray, length: int) -> dict[str, np.ndarray]:
        """View an output as named columns."""
        return {name: out[place, :length].T for name, place in self._places.items()}

    def write(self, block: Block, out: np.ndarray, status: np.ndarray, offset: int) -> Audit:
        """Measure a block into ``out`` and ``status``, from an offset that is whole tiles."""
        w, codes = self._selection.apply(block, self._inspect)
        mine = block.within(self.corrections.rows)
        return self._write(block, w, codes, mine, self.corrections.rows[mine] - block.start,
                           out, status, offset)  # fmt: skip

    @cached_property
    def _summary(self) -> Summary:
        return Summary.of(self._geometry, bool((self._request.lines >= len(LINES)).any()))

    def _predictors(self, block: Block) -> tuple[np.ndarray, Geometry]:
        if block.coded and "q" not in self._places:
            return self._summary.columns(block.coded, block.y), self._summary.geometry
        return block.x, self._geometry

    def _write(
        self,
        block: Block,
        w: np.ndarray,
        codes: np.ndarray | None,
        mine: slice | np.ndarray,
        patched: np.ndarray,
        out: np.ndarray,
        status: np.ndarray,
        offset: int,
    ) -> Audit:
        counts = np.zeros(len(self._request.tallies))
        absorbed = self._effects.leverage(block) if self._effects else _NO_EFFECTS
        # Without effects few rows can be fragile, since Σ(h + e²/RSS) = p + 1.
        fragile = np.empty(len(absorbed) or 4 * len(self._geometry.shift), np.int64)
        patches = Patches(patched, self.corrections.values[mine])
        observed, mean, deviance = _responses(block) if self._generalized else _NO_RESPONSES
        x, geometry = self._predictors(block)
        found, leverage, squares = measure_rows(
            x, block.y, w, absorbed, observed, mean, deviance,
            geometry, patches, self._request, out, offset, counts, fragile,
        )  # fmt: skip
        span = slice(offset, offset + len(block))
        status[span] = int(self._usual) if codes is None else np.where(codes, codes, self._usual)
        if len(patched):
            own = self.corrections.codes[mine]
            status[offset + patched] = np.where(own, own, self._usual)
        if self._effects:
            pinned = absorbed == 1 if codes is None else (absorbed == 1) & (codes == Status.OK)
            self._pin(offset + np.flatnonzero(pinned), out, status)
        if OFFSET in block.further and "fitted" in self._places and not self._generalized:
            out[self._places["fitted"], span] += block.further[OFFSET]
        for name in _P_VALUES:
            if name in self._places:
                values = out[self._places[name], span]
                values[:] = 2 * special.stdtr(self._df, -np.abs(values))
                if name == "outlier_p_bonferroni":
                    np.minimum(values * self._n, 1.0, out=values)
        return Audit(fragile[:found] + block.start, leverage, squares, counts)

    def _pin(self, rows: np.ndarray, out: np.ndarray, status: np.ndarray) -> None:
        """Mark the rows that absorbed effects fit exactly. They move no coefficient."""
        status[rows] = Status.LEVERAGE_ONE
        for name, place in self._places.items():
            if name in NAMED_ONLY:
                scales = self._geometry.scales
                out[place, rows] = 0 * scales[:, None] if name in self._matrices else 0.0

    def measure(self, block: Block) -> tuple[np.ndarray, np.ndarray, Audit]:
        """Measure a block into arrays of its own: the output, the status and the audit."""
        out, status = aligned(self.height, len(block)), np.empty(len(block), np.uint8)
        return out, status, self.write(block, out, status, 0)

    def measure_taken(
        self, block: Block, rows: np.ndarray
    ) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """Measure rows that were fetched from the positions ``rows``: the columns and status."""
        left_out = np.flatnonzero(np.isin(rows, self._selection.without))
        unvarying = np.flatnonzero(np.isin(rows, self._selection.unvarying))
        w, codes = Selection(True, left_out, unvarying).apply(block, self._inspect)
        patched = np.flatnonzero(np.isin(rows, self.corrections.rows))
        mine = np.searchsorted(self.corrections.rows, rows[patched])
        out, status = aligned(self.height, len(block)), np.empty(len(block), np.uint8)
        self._write(block, w, codes, mine, patched, out, status, 0)
        return self.columns(out, len(block)), status


def measurer_of(
    model: Model,
    names: Sequence[str],
    corrections: Corrections,
    tallies: Sequence[tuple[str, float, float]] = (),
) -> Measurer:
    """That of a model's estimator."""
    return (model.estimator.measurer or Measurer)(model, names, corrections, tallies)
