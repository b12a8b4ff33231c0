"""Decision-focused learning on a knapsack: each loss's regret, and the time of an epoch."""

import functools

from .common import parser, publish, sized, use_cores

EPOCHS, FEW_EPOCHS = sized((100, 4), (2, 2))


def main():
    write = parser(__doc__).parse_args().write
    use_cores(1)
    import jax
    import numpy as np
    from scipy.optimize import Bounds, LinearConstraint, milp

    from examples import decision_focused as study

    limits = LinearConstraint(study.SIZES, ub=study.CAPACITY)

    def by_milp(batch):
        options = {"integrality": 1, "bounds": Bounds(0, 1), "options": {"mip_rel_gap": 0}}
        packings = [milp(-values, constraints=limits, **options).x for values in np.float64(batch)]
        return np.rint(packings).astype(batch.dtype)

    def pack(batch):
        return jax.pure_callback(by_milp, batch, batch)

    seen, unseen = study.instances(sized(200, 20), seed=1), study.instances(sized(1000, 20), seed=2)
    rows = [["least squares", "", f"{study.regret(study.least_squares(*seen), *unseen):.2%}", ""]]
    trainings = [
        ("SPO+ through `solve`", study.spo_plus, EPOCHS),
        ("softmax over `alternatives`", study.softmax_regret, EPOCHS),
        ("SPO+ through `solve`", study.spo_plus, FEW_EPOCHS),
        ("SPO+ through `milp`", functools.partial(study.spo_plus, pack=pack), FEW_EPOCHS),
    ]
    for name, loss, epochs in trainings:
        weights, seconds = study.train(loss, *seen, epochs)
        rows.append([name, epochs, f"{study.regret(weights, *unseen):.2%}", f"{seconds:.3f}"])
    publish("learning", ["loss", "epochs", "test regret", "seconds an epoch"], rows, write)


if __name__ == "__main__":
    main()
