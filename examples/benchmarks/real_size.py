"""Sample one of problems.py to an ESS of 400 on two cores, and see how far RML's draws are."""

import argparse
import resource
import time

import numpy as np
import problems

import pymc_reservoir as pr


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", choices=("tomography", "regional"))
    parser.add_argument("--cells", type=int, help="along each side")
    parser.add_argument("--members", type=int, default=200, help="of RML")
    parser.add_argument("--time-limit", type=float, default=3600)
    given = parser.parse_args()

    shared = {"cores": 2, "random_seed": 1, "var_names": ["log_k"], "progressbar": False}
    size = {"n": given.cells} if given.cells else {}
    with getattr(problems, given.name)(np.random.default_rng(1), **size):
        start = time.perf_counter()
        step = pr.auto_step()
        goal = {"ess": 400, "r_hat": 1.01, "time_limit": given.time_limit}
        idata = pr.sample_chains(step, tune=200, chains=2, **goal, **shared)
        seconds, start = time.perf_counter() - start, time.perf_counter()
        own, worker = (
            resource.getrusage(who).ru_maxrss / 2**20
            for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)
        )
        print(f"{seconds:.0f} s; at most {own:.2f} GB here and {worker:.2f} GB in a worker")
        print(f"{idata.posterior.sizes['draw']} draws a chain: {idata.attrs}", flush=True)
        members = pr.sample_rml(given.members, problem=step.problem, **shared)
        print(f"RML: {(time.perf_counter() - start) / given.members:.2f} s a draw")

    exact, rml = (result.posterior["log_k"] for result in (idata, members))
    over = ("chain", "draw")
    shift = ((rml.mean(over) - exact.mean(over)) / exact.std(over)).to_numpy()
    ratio = (rml.std(over) / exact.std(over)).to_numpy()
    chance = np.sqrt(1 / given.members + 1 / goal["ess"])
    print(
        f"its means are {np.sqrt(np.mean(shift**2)):.2f} standard deviations off in the root mean "
        f"square, of which chance explains up to {chance:.2f}, and {np.abs(shift).max():.2f} at "
        f"worst; its standard deviations are {ratio.min():.2f} to {ratio.max():.2f} of the exact "
        f"ones, with a median of {np.median(ratio):.2f}"
    )


if __name__ == "__main__":
    main()
