"""The cheapest batch of a product B, made by A -> B -> C, with a choice of catalyst.

It needs Diffrax. One integration gives the cost, the constraints and the composition to report.
"""

import diffrax
import jax
import jax.numpy as jnp

import hsia_jax as hsia

# Rates are per hour at 350 K, and activation temperatures are in kelvin.
CATALYSTS = {
    "nickel": {"price": 4.0, "forming": 0.9, "spoiling": 0.30, "activation": 5200.0},
    "cobalt": {"price": 7.0, "forming": 1.2, "spoiling": 0.12, "activation": 4800.0},
    "palladium": {"price": 19.0, "forming": 2.6, "spoiling": 0.10, "activation": 4300.0},
}
SPOILING_ACTIVATION = 7500.0


def rates(x):
    warmth = 1 / 350 - 1 / x["temperature"]
    forming = x["catalyst"]["forming"] * jnp.exp(x["catalyst"]["activation"] * warmth)
    spoiling = x["catalyst"]["spoiling"] * jnp.exp(SPOILING_ACTIVATION * warmth)
    return forming, spoiling


def kinetics(time, shares, rates):
    formed = rates[0] * shares[0]
    spoilt = rates[1] * shares[1]
    return jnp.stack([-formed, formed - spoilt, spoilt])


def batch(x, args):
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(kinetics),
        diffrax.Tsit5(),
        t0=0.0,
        t1=x["hours"],
        dt0=0.05,
        y0=jnp.array([1.0, 0.0, 0.0]),
        args=rates(x),
        stepsize_controller=diffrax.PIDController(rtol=1e-5, atol=1e-7),
        adjoint=diffrax.ForwardMode(),  # the default works too, but takes longer to compile
    )
    left, product, waste = solution.ys[0]
    running = x["hours"] * (3 + 0.05 * (x["temperature"] - 300))
    return hsia.Evaluation(
        (x["catalyst"]["price"] + running) / product,
        inequalities={"yield": args["yield"] - product, "waste": waste - args["waste"]},
        outputs={"A": left, "B": product, "C": waste},
    )


variables = {
    "catalyst": hsia.Choice(CATALYSTS),
    "temperature": hsia.Real(320.0, 390.0),
    "hours": hsia.Real(0.2, 8.0),
}
problem = hsia.Problem(variables, batch)
args = {"yield": 0.75, "waste": 0.12}


def main(**budget):
    result = hsia.solve(problem, jax.random.key(0), args, **budget)
    print(result)
    return result


if __name__ == "__main__":
    main()
