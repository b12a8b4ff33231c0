"""Pictures of results. Each function draws on `ax`, or on a new figure, and returns the Axes."""

import importlib.util

if importlib.util.find_spec("matplotlib") is None:
    raise ImportError("Plots need matplotlib. Install it, or hsia_jax with its `plot` extra.")

from .charts import slack, sweep
from .progress import convergence
from .region import region
from .trade_off import front

__all__ = ["convergence", "front", "region", "slack", "sweep"]
