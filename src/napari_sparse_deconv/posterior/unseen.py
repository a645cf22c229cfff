"""What an image cannot say, and so what each sample draws anew besides the photons' noise."""

import math

import numpy as np
from scipy import ndimage

from napari_sparse_deconv.estimators.problem import Problem
from napari_sparse_deconv.estimators.root.objective import RootObjective
from napari_sparse_deconv.estimators.root.padding import PaddedProblem
from napari_sparse_deconv.image.blocks import block_means
from napari_sparse_deconv.image.image import Array, Shape
from napari_sparse_deconv.operators.resampling import interpolated
from napari_sparse_deconv.posterior.sampler import white_noise

_SURROUNDINGS = 1.5  # the sigma, in voxels along the finest axis, over which roughness is judged
_TRUST = 0.3  # parameters: what the whole specimen's roughness counts for against the local one
_SMOOTHEST = 0.25  # of the whole specimen's roughness, since chance too can make a place smooth
# Of the root. On simulated specimens the interval score is about lowest here.
_LAYERING = 0.25
_LAYER_BLOCK = (1, 4, 4)  # voxels
_LAYER_SIGMA = (0.8, 3, 3)  # blocks
_STANDING_OUT = 1.25  # times its own blur, which the edge of a large object hardly exceeds
_DARK_BLOCK = 256  # voxels
_DARK_SHARE = 0.05  # of the blocks: if so many are dark, the background is well known
_DARKEST_SHARE = 0.01  # of the blocks, as when the background was estimated


def relative_roughness(frame: PaddedProblem, objective: RootObjective, contrast: Array) -> Array:
    """How the variance of the prior's draws is spread over the grid. It is about 1 in the mean.

    Where the details that the lens passed are strong, so are those that it lost. This is the rule
    that chooses the strength, applied to each voxel's surroundings.
    """
    view, sigmas = frame.blur.view, np.array(frame.prior.weights) * _SURROUNDINGS
    trust = _TRUST / math.prod(np.maximum(2 * math.sqrt(math.pi) * sigmas, 1).tolist())
    dof = frame.hessian.local_dof(contrast, objective.strength).astype(np.float32)
    squares, dof = (
        ndimage.gaussian_filter(each, sigmas, truncate=2.5)
        for each in (objective.prior_residuals[view] ** 2, dof)
    )
    squares *= float(dof.sum(dtype=float) / max(squares.sum(dtype=float), 1e-20))
    roughness = np.ones(frame.blur.grid, np.float32)
    roughness[view] = np.maximum((trust + squares) / (trust + dof), _SMOOTHEST)
    return roughness


def move_light(root: Array, blurred: Array, share: float) -> float:
    """Brighten what stands out of the `blurred` specimen by `share`, at the cost of the rest.

    Returns the share that was possible.
    """
    specimen = root**2
    glow = np.minimum(specimen, _STANDING_OUT * blurred.clip(0))
    sharp = specimen - glow
    ratio = float(sharp.sum(dtype=float) / (glow.sum(dtype=float) or 1))
    share = max(min(share, 1 / max(ratio, 1)), -1)
    np.sqrt((1 + share) * sharp + max(1 - share * ratio, 0) * glow, out=root)
    return share


def random_layers(grid: Shape, block: Shape, rng: np.random.Generator) -> Array:
    """Relative changes that are thin along z and wide across it, which a widefield lens misses.

    Specimens hold far more of them than a smoothness prior expects, such as a cell's top and base.
    """
    cell = tuple(np.floor_divide(_LAYER_BLOCK, block).tolist())
    coarse = tuple(-(-size // side) for size, side in zip(grid, cell, strict=True))
    layers = ndimage.gaussian_filter(white_noise(coarse, rng), _LAYER_SIGMA)
    layers *= _LAYERING / np.sqrt(np.mean(layers**2))
    return interpolated(layers, cell, grid)


def background_std(problem: Problem) -> float:
    """How far off, in photons, a background may be that was read from the darkest regions.

    It is known well only if a fair share of the image is as dark as that.
    """
    depth = min(4, problem.shape[0])
    side = math.isqrt(_DARK_BLOCK // depth)
    block = (depth, *(min(side, size) for size in problem.shape[1:]))
    light = block_means(problem.photons, block) - problem.background
    light, scatter = light[np.isfinite(light)], math.sqrt(problem.background / math.prod(block))
    if not light.size:
        return scatter
    dark_blocks = max(int(np.count_nonzero(light < 2 * scatter)), 1)
    unexplained = min(max(float(np.quantile(light, _DARK_SHARE)), 0.0), problem.background / 2)
    # Under haze the background is put below even the darkest blocks, and may lie anywhere between.
    lowered = float(np.quantile(light, _DARKEST_SHARE)) / math.sqrt(3)
    return math.hypot(scatter / math.sqrt(dark_blocks), max(unexplained, lowered))
