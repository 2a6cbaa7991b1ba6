"""Images that the scanner computed from a series, and that the table lists as if they were measured.

Each candidate (trace, ADC, FA and so on) is computed afresh from the other volumes. A volume is called
derived only if it matches a candidate far better than it matches any measurement, so one that is merely
spoiled, by motion, dropout or another gain, stays in the series.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from restore_nipype.core.gradients import HIGHEST_BASELINE, Gradients
from restore_nipype.core.robust import median

_GRID_VOXELS = 20_000  # taken evenly from the whole image
_TISSUE_VOXELS = 3000
_FEWEST_VOXELS = 300  # with fewer, a correlation says little
_TISSUE_LEVEL = 0.6  # of the bright voxels' median weighted signal
_MOST_BASELINES = 8  # that are tried one by one; of more, most are surely measured, and their median serves
_MOST_STRAYS = 4  # volumes of a shell that are kept out of the candidates
_MOST_TRACES = 2  # in one shell
_STRAY = 1.5  # times the usual distance from the shell's median
_RANK_TOLERANCE = 0.01  # in one shell, S0 cannot be told from MD
_LEAST_DECAY = 0.1  # b times MD; with less, the supposed baseline is no brighter than the shell
_CLOSER = 0.3  # a candidate's misfit over a measurement's; measured volumes give about 1 or more
_LEAST_CORRELATION = 0.8
_LEAST_CONTRAST = 0.02  # 1 less the correlation; under it, a volume is as like a measurement as can be
_ROUNDING = 2e-3  # of the signal; below it there is no noise to tell a measurement by


class _Match(NamedTuple):
    misfit: float
    volume: int
    name: str


class _Shell:
    """The tensor's account of some weighted volumes, less those that stray from the rest."""

    def __init__(self, logs: np.ndarray, gradients: Gradients, volumes: np.ndarray) -> None:
        self.volumes, own = volumes, logs[:, volumes]
        offsets = own - median(own.T)[:, None]
        in_pattern, in_level = offsets.std(axis=0), np.abs(offsets).mean(axis=0)
        distances = np.maximum(*(each / max(np.median(each), _ROUNDING) for each in (in_pattern, in_level)))
        furthest = np.argsort(-distances)[: min(_MOST_STRAYS, len(volumes) - 6)]
        self.trusted = np.delete(volumes, furthest[distances[furthest] > _STRAY])
        design = gradients.design()
        fitted = logs[:, self.trusted] @ np.linalg.pinv(design[self.trusted], rtol=_RANK_TOLERANCE).T
        self.predicted = np.exp(np.minimum(fitted @ design[volumes].T, logs.max()))
        sphere = np.r_[np.array([1, 0, 0, 1, 0, 1]) * design[volumes][:, [0, 3, 5]].mean(), 1]
        self.traces = [
            np.exp(own.mean(axis=1)),
            np.exp(own).mean(axis=1),
            np.exp(np.minimum(fitted @ sphere, logs.max())),
        ]


def find_derived(data: np.ndarray, gradients: Gradients) -> dict[int, str]:
    """Return what each derived volume of an (X, Y, Z, V) series is, such as "an ADC map", by its number."""
    signals = _sample_tissue(data, gradients)
    found: dict[int, str] = {}
    left = np.arange(len(gradients))
    # The clearest goes first, as it may have spoiled the candidates for the others.
    while len(signals) >= _FEWEST_VOXELS and (matches := list(_matches(signals[:, left], gradients[left]))):
        best = min(matches)
        found[int(left[best.volume])] = best.name
        left = np.delete(left, best.volume)
    return dict(sorted(found.items()))


def _sample_tissue(data: np.ndarray, gradients: Gradients) -> np.ndarray:
    """Return positive (voxels, V) signals."""
    n_voxels = data[..., 0].size
    chosen = np.arange(0, n_voxels, n_voxels // _GRID_VOXELS | 1)
    signals = data[np.unravel_index(chosen, data.shape[:3], order="F")].astype(float)
    signals = signals[np.isfinite(signals).all(axis=1)]
    level = median(signals[:, ~gradients.is_b0].T)
    if not (level > 0).any():
        return signals[:0]
    bright = level[level >= min(level.mean(), level.max())]
    signals = signals[level > max(min(level.mean(), _TISSUE_LEVEL * np.median(bright)), 0)]
    whole = signals[(signals > 0).all(axis=1)]  # scanners blank their maps outside a mask of their own
    signals = whole if len(whole) >= _FEWEST_VOXELS else signals
    signals = signals[:: len(signals) // _TISSUE_VOXELS + 1]
    return np.maximum(signals, _ROUNDING * np.maximum(signals.max(axis=0, initial=0), 1e-30))


def _matches(signals: np.ndarray, gradients: Gradients) -> Iterator[_Match]:
    # A map listed at b=0 may hide that the true baseline lies a little higher.
    is_low = gradients.is_b0 | (gradients.bvals <= min(HIGHEST_BASELINE, gradients.bvals.max() / 3))
    low, weighted = np.flatnonzero(is_low), np.flatnonzero(~is_low)
    if not low.size or len(weighted) < 6:
        return
    groups = [shell for shell in gradients.shells() if len(shell) >= 6 and not is_low[shell].any()]
    groups += [] if groups and len(groups[0]) == len(weighted) else [weighted]
    logs, standard = np.log(signals), _standardised(signals)
    shells = [_Shell(logs, gradients, volumes) for volumes in groups]
    likeness = np.max([_standardised(shell.traces[-1]) @ standard for shell in shells], axis=0)
    for shell in shells:
        own = (_standardised(shell.predicted) * standard[:, shell.volumes]).sum(axis=0)
        likeness[shell.volumes] = np.maximum(likeness[shell.volumes], own)
    is_spare = np.where(is_low, len(low) > 1, len(weighted) > 6)
    for shell in shells:
        yield from _trace_matches(signals, shell, is_spare, is_low)
    for baseline in low[:, None] if len(low) <= _MOST_BASELINES else [low]:
        b0 = np.median(signals[:, baseline], axis=1)
        unlike = 1 - np.maximum(likeness, _standardised(b0) @ standard)
        for shell in shells:
            for name, candidate in _parameter_maps(logs, gradients, shell.trusted, baseline).items():
                correlations = _standardised(candidate) @ standard
                misfits = (1 - correlations) / np.maximum(unlike, _LEAST_CONTRAST)
                is_match = (
                    (correlations > _LEAST_CORRELATION) & (misfits < _CLOSER) & (unlike > _LEAST_CONTRAST)
                )
                yield from (_Match(misfits[v], int(v), name) for v in np.flatnonzero(is_match & is_spare))


def _trace_matches(
    signals: np.ndarray, shell: _Shell, is_spare: np.ndarray, is_low: np.ndarray
) -> Iterator[_Match]:
    """A trace image lies closer to its shell's mean than noise lets any measurement lie."""
    trusted, spare = signals[:, shell.trusted], len(shell.trusted) - 6
    if spare:
        predicted = shell.predicted[:, np.isin(shell.volumes, shell.trusted)]
        noise = np.median(_distances(trusted, predicted)) * np.sqrt(len(shell.trusted) / spare)
    else:  # anisotropy then passes for noise, so only a baseline as dark as the shell can be told
        is_dark = np.median(signals / shell.traces[0][:, None], axis=0) < np.exp(_LEAST_DECAY)
        noise, is_spare = np.inf, is_spare & is_low & is_dark
    for trace in shell.traces:
        distances = _distances(signals, trace[:, None])
        # Motion and dropouts pass for noise too, but not in the shell's best measurements.
        least = min(noise, np.sort(distances[shell.volumes])[_MOST_TRACES])
        if least > _ROUNDING * np.median(trace):
            for volume in np.flatnonzero((distances < _CLOSER * least) & is_spare):
                yield _Match(distances[volume] / least, int(volume), "a trace image")


def _distances(signals: np.ndarray, models: np.ndarray) -> np.ndarray:
    """Return each column's median distance from a multiple of its model. Being dim brings none closer."""
    scales = median(signals / models)
    return median(np.abs(signals - models * scales)) / np.minimum(scales, 1)


def _parameter_maps(
    logs: np.ndarray, gradients: Gradients, shell: np.ndarray, baseline: np.ndarray
) -> dict[str, np.ndarray]:
    """Return rough (voxels,) maps by name, each up to a factor; none if the baseline cannot be one."""
    design = gradients.design()
    rows = np.vstack([design[baseline].mean(axis=0), design[shell]])
    values = np.column_stack([np.median(logs[:, baseline], axis=1), logs[:, shell]])
    xx, xy, xz, yy, yz, zz, _ = (
        np.linalg.pinv(rows) @ values.T * gradients.bvals[shell].mean() / gradients.bvals.max()
    )
    mean = (xx + yy + zz) / 3
    if np.median(mean) < _LEAST_DECAY:
        return {}
    spread = np.sqrt((xx - mean) ** 2 + (yy - mean) ** 2 + (zz - mean) ** 2 + 2 * (xy**2 + xz**2 + yz**2))
    mean = np.maximum(mean, 0)
    maps = {
        "an ADC map": mean,
        "an FA map": np.minimum(np.sqrt(1.5) * spread / np.sqrt(spread**2 + 3 * mean**2 + 1e-30), 1),
        "an axial diffusivity map": mean + np.sqrt(2 / 3) * spread,  # as if each tensor were cylindrical
        "a radial diffusivity map": np.maximum(mean - np.sqrt(1 / 6) * spread, 0),
    }
    # The shell over b=0 gives this map, and the shell over this map gives b=0. CSF's tail tells them apart.
    if mean.mean() > np.median(mean):
        maps["an exponential ADC map"] = np.exp(-mean)
    return maps


def _standardised(values: np.ndarray) -> np.ndarray:
    """Return columns whose dot products are their correlations."""
    centred = values - values.mean(axis=0)
    return centred / np.maximum(np.linalg.norm(centred, axis=0), np.finfo(float).tiny)
