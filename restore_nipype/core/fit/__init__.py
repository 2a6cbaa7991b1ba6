"""Tensor estimation.

``api`` checks the arguments and runs ``estimators``, the papers' flow charts, on each ``voxel``. They share
one ``solver`` and one set of ``constraints``.
"""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from restore_nipype.core.fit.api import fit_tensor

__all__ = ["fit_tensor"]


def __getattr__(name: str) -> Any:
    # On first use: ``api`` needs ``core.noise``, which needs this package's solver.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from restore_nipype.core.fit.api import fit_tensor

    return fit_tensor
