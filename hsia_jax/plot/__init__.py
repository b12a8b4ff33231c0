"""Pictures of results. Each function draws on `ax`, or on a new figure, and returns the Axes."""

import importlib.util

from .charts import convergence, slack, sweep
from .region import region
from .trade_off import front

if importlib.util.find_spec("matplotlib") is None:
    raise ImportError("Plots need matplotlib. Install it, or hsia_jax with its `plot` extra.")


__all__ = ["convergence", "front", "region", "slack", "sweep"]
