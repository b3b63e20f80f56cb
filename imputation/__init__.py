"""Bayesian multiple imputation on JAX.

The public names are those in `__all__` here, in `models`, `samplers` and `sklearn`.
They are listed in `__init__.pyi`, and each is imported when it is first used.
"""

from importlib.metadata import version as _version

import lazy_loader as _lazy_loader

__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
__version__ = _version("imputax")
