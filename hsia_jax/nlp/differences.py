"""Finite differences, for a model whose derivatives JAX cannot take or takes too long to compile.

The arrays may be NumPy's or JAX's. Their last axis is the variable, and any others are a batch.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array


class Stencil(NamedTuple):
    """A point, and where each variable goes from it, one at a time and within its bounds."""

    centre: Any
    ends: Any  # (..., sides, variables)

    @classmethod
    def of(
        cls, centre: Any, low: Any, high: Any, unit: Any, accuracy: float, central: bool = False
    ) -> "Stencil":
        """For a function of that relative `accuracy`, whose variables vary by about a `unit`.

        Each steps away from its nearer bound. If `central`, it steps both ways where it has room.
        """
        xp = centre.__array_namespace__()
        size = abs(centre) + 0.01 * unit
        narrow, wide = (xp.minimum(accuracy**power * size, unit / 4) for power in (1 / 2, 1 / 3))
        steps = [xp.where(centre - low < high - centre, narrow, -narrow)]
        if central:
            fits = (centre - wide > low) & (centre + wide < high)
            steps = [xp.where(fits, wide, steps[0]), xp.where(fits, -wide, 0)]
        return cls(centre, xp.stack([centre + step for step in steps], axis=-2))

    @property
    def points(self) -> Any:
        """Rows at which to evaluate the function: the centre, then each side of each variable."""
        xp = self.centre.__array_namespace__()
        *batch, sides, size = self.ends.shape
        alone = np.eye(size, dtype=bool).reshape(*[1] * (len(batch) + 1), size, size)
        moved = xp.where(alone, self.ends[..., None, :], self.centre[..., None, None, :])
        moved = moved.reshape(*batch, sides * size, size)
        return xp.concatenate([self.centre[..., None, :], moved], axis=-2)

    def one_sided(self, found: Any) -> tuple[Any, Any]:
        """Slopes of shape `(..., sides, variables, results)`, and which of them are known.

        `found` has a row of results for each of the `points`. An unknown slope is zero.
        """
        xp = found.__array_namespace__()
        steps = (self.ends - self.centre[..., None, :])[..., None]
        rises = (found[..., 1:, :] - found[..., :1, :]).reshape(*self.ends.shape, found.shape[-1])
        slopes = rises / xp.where(steps == 0, 1, steps)
        known = (steps != 0) & xp.isfinite(slopes)
        return xp.where(known, slopes, 0), known

    def slopes(self, found: Any) -> Any:
        """The mean of the sides that are known, of shape `(..., variables, results)`."""
        slopes, known = self.one_sided(found)
        if self.ends.shape[-2] == 1:
            return slopes[..., 0, :, :]
        return slopes.sum(-3) / known.sum(-3, dtype=slopes.dtype).clip(1)

    def slopes_clear_of_kinks(self, found: Array) -> Array:
        """The `slopes` of one central stencil, but the gentler side where the two disagree."""
        (up, down), known = self.one_sided(found)
        kinked = jnp.all(known, 0) & (jnp.abs(up - down) > 0.5 * jnp.abs(up + down))
        gentler = jnp.where(jnp.abs(up) < jnp.abs(down), up, down)
        return jnp.where(kinked, gentler, self.slopes(found))
