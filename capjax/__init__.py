"""Population sizes, maximum likelihood and fast bootstraps from a log-likelihood alone.

`__init__.pyi` lists the whole public surface, for type checkers and for the loader below. Each
name is imported on first use, so that a program pays only for what it needs.
"""

import gc

import lazy_loader

__version__ = "0.1.0"
_load, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> object:
    """Import a name. Modules leave no garbage, and searching for it adds a tenth to the wait."""
    if not gc.isenabled():
        return _load(name)
    gc.disable()
    try:
        return _load(name)
    finally:
        gc.enable()
