"""Which rows, alone or together, drive a regression?"""

import importlib as _importlib
import typing as _typing

from . import collector as _collector

with _collector.importing():
    from . import forks as _forks  # noqa: F401 (it must watch for forks from now on)

if _typing.TYPE_CHECKING:
    from . import plot
    from .diagnosis.outliers import outliers
    from .distributions.generalized_f import GeneralizedF
    from .distributions.residuals import JayakumarSulthan, StudentizedResidual
    from .errors import InfluenceWarning, InputError
    from .fitting.constructors import fit, fit_file, fit_formula, refit
    from .fitting.peers.results import from_result, from_statsmodels
    from .model.fit import Fit
    from .overturning.leave_out import leave_out
    from .overturning.overturn import overturn
    from .present.report import report
    from .rows.catalogue import cutoffs
    from .rows.depth import depth, mahalanobis_depth
    from .rows.detachment import detachment
    from .rows.evidence import evidence, evidence_cutoffs
    from .rows.influence import influence
    from .rows.screen import screen
    from .rows.writing import write_influence
    from .subsets.groups import groups
    from .subsets.joint import joint, power
    from .subsets.scan import scan
    from .table import Table

__version__ = "0.2.0"
__all__ = [
    "Fit",
    "GeneralizedF",
    "InfluenceWarning",
    "InputError",
    "JayakumarSulthan",
    "StudentizedResidual",
    "Table",
    "cutoffs",
    "depth",
    "detachment",
    "evidence",
    "evidence_cutoffs",
    "fit",
    "fit_file",
    "fit_formula",
    "from_result",
    "from_statsmodels",
    "groups",
    "influence",
    "joint",
    "leave_out",
    "mahalanobis_depth",
    "outliers",
    "overturn",
    "plot",
    "power",
    "refit",
    "report",
    "scan",
    "screen",
    "write_influence",
]
# A module is imported when one of its names is first used, so a script waits only for its own.
_HOMES = {
    "Fit": ".model.fit",
    "GeneralizedF": ".distributions.generalized_f",
    "InfluenceWarning": ".errors",
    "InputError": ".errors",
    "JayakumarSulthan": ".distributions.residuals",
    "StudentizedResidual": ".distributions.residuals",
    "Table": ".table",
    "cutoffs": ".rows.catalogue",
    "depth": ".rows.depth",
    "detachment": ".rows.detachment",
    "evidence": ".rows.evidence",
    "evidence_cutoffs": ".rows.evidence",
    "fit": ".fitting.constructors",
    "fit_file": ".fitting.constructors",
    "fit_formula": ".fitting.constructors",
    "from_result": ".fitting.peers.results",
    "from_statsmodels": ".fitting.peers.results",
    "groups": ".subsets.groups",
    "influence": ".rows.influence",
    "joint": ".subsets.joint",
    "leave_out": ".overturning.leave_out",
    "mahalanobis_depth": ".rows.depth",
    "outliers": ".diagnosis.outliers",
    "overturn": ".overturning.overturn",
    "plot": ".plot",
    "power": ".subsets.joint",
    "refit": ".fitting.constructors",
    "report": ".present.report",
    "scan": ".subsets.scan",
    "screen": ".rows.screen",
    "write_influence": ".rows.writing",
}

if not _typing.TYPE_CHECKING:  # or a type checker would accept any misspelt name

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        with _collector.importing():
            home = _importlib.import_module(_HOMES[name], __name__)
        value = globals()[name] = home if name == "plot" else getattr(home, name)
        return value


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
