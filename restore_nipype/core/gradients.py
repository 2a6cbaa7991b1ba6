"""The diffusion weighting of a series."""

from dataclasses import dataclass

import numpy as np

B0_LIMIT = 50.0  # s/mm²; scanners write b=0 as anything up to a few tens
_SHELL_GAP = 80.0  # s/mm²; b-values jitter by less than this within a shell


@dataclass(frozen=True)
class Gradients:
    """b-values (n,) in s/mm² and unit b-vectors (n, 3); both are exactly zero for b=0 volumes."""

    bvals: np.ndarray
    bvecs: np.ndarray

    def __len__(self) -> int:
        return len(self.bvals)

    def __getitem__(self, volumes: np.ndarray | slice) -> "Gradients":
        return Gradients(self.bvals[volumes], self.bvecs[volumes])

    @property
    def is_b0(self) -> np.ndarray:
        return self.bvals <= B0_LIMIT

    def shells(self) -> list[np.ndarray]:
        """Return the volume indices of each diffusion-weighted shell, lowest b first."""
        weighted = np.flatnonzero(~self.is_b0)
        ordered = weighted[np.argsort(self.bvals[weighted], kind="stable")]
        breaks = np.flatnonzero(np.diff(self.bvals[ordered]) > _SHELL_GAP) + 1
        return [np.sort(shell) for shell in np.split(ordered, breaks) if len(shell)]
