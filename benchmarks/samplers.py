"""Bulk effective draws per second in the worst parameter: warm, one core, compiling left out.

NUTS and nutpie run 4 chains of 1,000 tuning steps and 2,500 draws, on a hand-written model and on
`model.to_pymc()`. The step methods and the direct sampler are held to the faster of the two.

A machine's speed drifts, so all take turns in rounds, and a ratio is the median of the rounds' own.
That leaves an error of a tenth, which is too much where the two forms are nearly as quick. There
they run again, taking turns every few hundred draws.
"""

import copy
import gc
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import nutpie
import pymc as pm

import lifetest as lt
from benchmarks import handwritten
from benchmarks.harness import Row

DRAWS, CHAINS, TUNE = 2500, 4, 1000
LEAST_ROUNDS, LEAST_SECONDS = 5, 90  # for each model
TURN = 250  # draws
CLOSE, CLOSE_ROUNDS = 1.5, 15  # two forms within this factor get so many rounds side by side
Gamma = lt.priors.Gamma
GOMPERTZ = {"alpha": Gamma(1, 2), "beta": Gamma(1, 2)}
CASES = {
    "Gompertz, causes": ("simulated-gompertz", "gompertz", GOMPERTZ, {}),
    "Gompertz, joint": ("melanoma-joint", "gompertz", GOMPERTZ, {"shared": "beta"}),
    "CEG": ("bearings-type2", "ceg", {"lam": Gamma(1, 1), "theta": lt.priors.Beta(1, 1)}, {}),
    "Lindley": ("appliances-1", "lindley", {"theta": Gamma(2, 1)}, {}),
}


def by_pymc(model, seed, tune=TUNE, **options):
    idata = pm.sample(
        DRAWS, tune=tune, chains=CHAINS, cores=1, model=model, random_seed=seed, progressbar=False,
        nuts_sampler="pymc", compute_convergence_checks=False, **options,
    )  # fmt: skip
    return idata, idata.posterior.attrs["sampling_time"]


def side_by_side(models, seed):
    """The speeds of NUTS on two models, which hand the turn to each other every `TURN` draws.

    Only one thread runs at a time. Two that contend would both slow down, and seem more alike.
    """
    turns = [threading.Semaphore(1), threading.Semaphore(0)]

    def run(i):
        drawn, spent, began = 0, 0.0, 0.0

        def after_draw(**_):
            nonlocal drawn, spent, began
            if drawn % TURN == 0:
                spent += time.perf_counter() - began if drawn else 0.0  # the first is compiling
                turns[1 - i].release()
                turns[i].acquire()
                began = time.perf_counter()
            drawn += 1

        turns[i].acquire()
        try:
            return by_pymc(models[i], seed, callback=after_draw)[0], spent
        finally:
            turns[1 - i].release(CHAINS * (TUNE + DRAWS))  # the other need never wait again

    with ThreadPoolExecutor(2) as pool:
        runs = list(pool.map(run, range(2)))
    return [lt.Posterior(idata).summary()["ess_bulk"].min() / spent for idata, spent in runs]


def by_steps(model, method, seed):
    """These steps tune as they are made, which is timed, and need no warm-up after that."""
    built, began = model.to_pymc(), time.perf_counter()
    steps = model.step(method)
    tuning = time.perf_counter() - began
    idata, sampling = by_pymc(built, seed, tune=0, step=steps)
    return idata, tuning + sampling


def by_nutpie(compiled, seed):
    began = time.perf_counter()
    idata = nutpie.sample(
        compiled, draws=DRAWS, tune=TUNE, chains=CHAINS, cores=1, seed=seed, progress_bar=False
    )
    return idata, time.perf_counter() - began


def directly(model, seed):
    began = time.perf_counter()
    posterior = copy.copy(model).sample(DRAWS, chains=CHAINS, method="direct", random_seed=seed)
    spent = time.perf_counter() - began
    return posterior.idata, spent


def speed_of(name, sampler, seed, exact):
    """Its effective draws per second, and its divergences, after a check of its means."""
    gc.collect()  # or one sampler pays for the garbage of all
    idata, spent = sampler(seed)
    # Hand-written models number their components, and nutpie adds transformed values.
    table = lt.Posterior(idata).summary().sort_index()
    table = table[~table.index.str.contains("__")]
    gaps = np.abs(table["mean"].to_numpy() - exact["mean"].to_numpy())
    assert (gaps < np.maximum(5 * table["mcse_mean"].to_numpy(), 0.1 * exact["sd"])).all(), name
    diverged = int(idata.sample_stats["diverging"].sum()) if "nut" in name.lower() else 0
    return table["ess_bulk"].min() / spent, diverged


def measured(ours, peers, exact, seconds=LEAST_SECONDS):
    """Each sampler's speed in each round, and its divergences in all of them.

    Ours take a fraction of a second, so they run before, between and after the pairs of peers.
    """
    samplers, names = ours | peers, list(peers)
    turns = [*ours, *names[:2], *ours, *names[2:], *ours]
    speeds, divergences = {name: [] for name in samplers}, dict.fromkeys(samplers, 0)
    rounds, end = 0, time.perf_counter() + seconds
    while rounds < LEAST_ROUNDS or time.perf_counter() < end:
        found = {name: [] for name in samplers}
        for turn, name in enumerate(turns):
            speed, diverged = speed_of(name, samplers[name], rounds * len(turns) + turn, exact)
            found[name].append(speed)
            divergences[name] += diverged
        for name, own in found.items():
            speeds[name].append(np.median(own))
        rounds += 1
    return {name: np.array(own) for name, own in speeds.items()}, divergences


def paired(ours, theirs):
    """Two speeds whose ratio is the median of the rounds' own. The second is the peer's median."""
    return np.median(theirs) * np.median(ours / theirs), np.median(theirs)


def compared(case, name, family, priors, options) -> Iterator[Row]:
    model = lt.Model(lt.datasets.load(name), family, priors=priors, **options)
    plain = getattr(handwritten, family)(*handwritten.arrays(model.data.to_frame()), **options)
    forms = {"a Potential": plain, "`to_pymc()`": model.to_pymc()}
    samplers = {"direct": lambda seed: directly(model, seed)}
    for method in ("metropolis", "importance"):
        samplers[method] = lambda seed, method=method: by_steps(model, method, seed)
    peers = {}
    for form, own in forms.items():
        peers[f"NUTS on {form}"] = lambda seed, own=own: by_pymc(own, seed)
    for form, own in forms.items():
        compiled = nutpie.compile_pymc_model(own)
        peers[f"nutpie on {form}"] = lambda seed, compiled=compiled: by_nutpie(compiled, seed)
    speeds, diverged = measured(samplers, peers, model.integrate().summary().sort_index())

    def rates(ours, theirs):
        return paired(speeds[ours], speeds[theirs])

    nuts, pie = (
        max((f"{peer} on {f}" for f in forms), key=lambda name: np.median(speeds[name]))
        for peer in ("NUTS", "nutpie")
    )
    for method in ("metropolis", "importance"):
        yield Row(f"{case}: {method} steps", nuts, *rates(method, nuts), 10, "/s")
    yield Row(f"{case}: direct", pie, *rates("direct", pie), 30, "/s")
    theirs, ours = (f"NUTS on {form}" for form in forms)
    runs = len(speeds[ours])
    labels = (f"{name} ({diverged[name]} divergences in {runs} runs)" for name in (ours, theirs))
    found = rates(ours, theirs)
    if 1 / CLOSE < found[0] / found[1] < CLOSE:
        rounds = [side_by_side([model.to_pymc(), plain], seed) for seed in range(CLOSE_ROUNDS)]
        found = paired(*np.transpose(rounds))
    yield Row(f"{case}: {next(labels)}", next(labels), *found, 0.9, "/s")


def run() -> Iterator[Row]:
    for case, arguments in CASES.items():
        yield from compared(case, *arguments)
