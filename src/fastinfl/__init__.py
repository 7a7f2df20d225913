"""Which rows, alone or together, drive a regression?"""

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
