"""Estimate dynamic discrete choice models from one YAML file.

The names in `__all__` are the public interface. Everything else is private.
"""

from typing import TYPE_CHECKING, Any

from dynest.faults import InputError
from dynest.version import __version__

if TYPE_CHECKING:
    from dynest.api.commands import check, counterfactual, estimate, save, simulate, solve
    from dynest.api.loading import load

__all__ = [
    "InputError",
    "__version__",
    "check",
    "counterfactual",
    "estimate",
    "load",
    "save",
    "simulate",
    "solve",
]


def __getattr__(name: str) -> Any:
    # Imported on first use, so that `dynest --help` starts at once.
    if name in __all__:
        from dynest.api import commands, loading

        return getattr(loading if name == "load" else commands, name)
    raise AttributeError(f"module 'dynest' has no attribute '{name}'")
