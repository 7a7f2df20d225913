"""Which rows, alone or together, drive a least-squares fit?"""

from .errors import InfluenceWarning, InputError
from .model.constructors import fit, fit_formula, from_statsmodels, refit
from .model.fit import Fit
from .rows.catalogue import cutoffs
from .rows.influence import influence
from .table import Table
