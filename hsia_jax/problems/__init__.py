"""The design problems of Guo, Hu, Ye and Cao (2004), with their misprints corrected.

Each problem's constants are its `args`. Pass None for the paper's values, or a dict of those to
change:

>>> import jax
>>> import hsia_jax as hsia
>>> from hsia_jax.problems import pressure_vessel
>>> result = hsia.solve(pressure_vessel, jax.random.key(0), {"volume": 1.5e6})
>>> float(result.x["shell"])
1.125
"""

from .gears import gear_train
from .spring import coil_spring
from .vessel import pressure_vessel, pressure_vessel_thin

__all__ = ["coil_spring", "gear_train", "pressure_vessel", "pressure_vessel_thin"]
