"""The address at which the manual gives ``TensorFit``."""

from restore_nipype.core.models.tensor.result import TensorFit

__all__ = ["TensorFit"]
