"""Load the libraries quickly. For a small model that is most of a command's time."""

import gc
from importlib import import_module


def preload(*modules: str) -> None:
    """What an import makes is never garbage, so the collector is kept from searching it."""
    gc.disable()
    try:
        for module in modules:
            import_module(module)
    finally:
        gc.freeze()
        gc.enable()
