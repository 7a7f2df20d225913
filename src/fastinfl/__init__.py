"""Which rows, alone or together, drive a regression?"""

import lazy_loader as _lazy_loader

__version__ = "0.2.0"
# The stub lists the exports. A module is imported when one of its names is first used.
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
