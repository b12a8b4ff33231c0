"""The paper's problems, and sixteen open ones from process, mechanical and reliability design."""

from hsia_jax import problems
from hsia_jax.cli.published import PROVEN_OPTIMA

from . import gearbox, mechanical, process, reliability
from .case import Case

_OPTIMA = PROVEN_OPTIMA | {"pressure_vessel_thin": 6059.714335}
PAPER = {name: Case(getattr(problems, name), best) for name, best in _OPTIMA.items()}
OPEN = process.CASES | mechanical.CASES | gearbox.CASES | reliability.CASES
