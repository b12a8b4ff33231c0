"""What the paper's resampling is worth at equal cost, beside a rule of our own."""

import jax
import jax.numpy as jnp

import hsia_jax as hsia
from hsia_jax import plot
from hsia_jax.problems import coil_spring

OPTIMUM = 2.658559


def paper_move(swarm, inertia, key):
    r1, r2 = jax.random.uniform(key, (2, *swarm.position.shape))
    pull = r1 * (swarm.personal_best - swarm.position) + r2 * (swarm.best - swarm.position)
    return swarm.position + inertia * swarm.velocity + 1.496 * pull


def paper_rule(steps):
    """`hsia.Classic()` for so many steps, written as a rule to start your own from."""
    return hsia.Rule(paper_move, memory=0.9, learn=lambda swarm, inertia, _: inertia - 0.5 / steps)


def differential_move(swarm, scale, key):
    """From each personal best, toward one of the five best and along the gap between two others."""
    bests, count = swarm.personal_best, len(swarm.rank)
    guide, first, second = jax.random.randint(key, (3, count), 0, count)
    leaders = bests[jnp.argsort(swarm.rank)[guide % 5]]
    return bests + scale * (leaders - bests + bests[first] - bests[second])


def main(runs=100, evaluations=30_000, picture="own_rule.png"):
    methods = {
        "paper": hsia.Classic(),
        "paper, no resampling": hsia.Classic(max_tries=1),
        "differential": hsia.Rule(differential_move, memory=0.8, max_tries=1),
    }
    study = hsia.compare(
        coil_spring,
        jax.random.key(0),
        methods=methods,
        runs=runs,
        evaluations=evaluations,
        target=OPTIMUM,
    )
    print(study)
    plot.convergence(study).figure.savefig(picture)
    return study


if __name__ == "__main__":
    main()
