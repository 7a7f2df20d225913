"""Which rows, alone or together, drive a least-squares fit?"""

from .distributions.generalized_f import GeneralizedF
from .errors import InfluenceWarning, InputError
from .model.constructors import fit, fit_formula, from_statsmodels, refit
from .model.fit import Fit
from .rows.catalogue import cutoffs
from .rows.influence import influence
from .subsets.joint import joint, power
from .subsets.scan import scan
from .table import Table

__version__ = "0.1.0"
__all__ = ["joint", "power", "scan", "GeneralizedF", "Fit", "InfluenceWarning", "InputError", "Table", "cutoffs", "fit", "fit_formula", "from_statsmodels", "influence", "refit"]
