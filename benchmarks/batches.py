"""A study's batched methods against a loop of single fits of the same samples, on one core.

Both sides give estimates and 95% intervals, and both check their own convergence. Times are of the
processor, and the study's include simulating its samples. The sides take turns, and each one's
median counts.
"""

import gc
import time
from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

import lifetest as lt
from benchmarks.harness import Row

TRUTH, PLAN = {"lam": 2, "theta": 0.5}, lt.plans.Progressive("10, 0*19")
PRIORS = {"lam": lt.priors.Gamma(1, 0.1), "theta": lt.priors.Beta(1, 1)}
BATCH, LOOP, DRAWS, TARGET = 50, 10, 4000, 8
LEAST_ROUNDS, LEAST_SECONDS = 3, 3.0  # for each method
Answer = TypeVar("Answer")


def timed(work: Callable[[], Answer]) -> tuple[float, Answer]:
    gc.collect()  # or one side may pay for the other's garbage
    began = time.process_time()
    answer = work()
    return time.process_time() - began, answer


def against_loop(job, method, fit, tolerance, batch=BATCH, loop=LOOP) -> Row:
    """`tolerance` is in lengths of the interval, for the median gap between the two estimates."""

    def single(data):
        result = fit(lt.Model(data, "ceg", priors=PRIORS))
        return result.estimate(), result.interval()

    study = lt.Study("ceg", TRUTH, {"plan": PLAN}, {job: method})
    first = study.run(2, random_seed=1, progressbar=False)  # the kernels are written on first use
    single(first.sample("plan", 0))
    times = []
    while len(times) < LEAST_ROUNDS or np.sum(times) < LEAST_SECONDS:
        batched, results = timed(lambda: study.run(batch, random_seed=1, progressbar=False))
        samples = [results.sample("plan", i) for i in range(loop)]
        looped, answers = timed(lambda samples=samples: [single(data) for data in samples])
        times.append((batched, looped))
    batched, looped = np.median(times, axis=0)
    if tolerance is not None:
        ours = results.replicates().pivot(index="replicate", columns="parameter", values="estimate")
        gaps = [
            (estimate - ours.loc[i]).abs() / (ends["upper"] - ends["lower"])
            for i, (estimate, ends) in enumerate(answers)
        ]
        assert np.nanmedian(gaps) < tolerance, job
    return Row(
        f"Study, {job}", "a loop of single fits", batch / batched, loop / looped, TARGET, "/s"
    )


def sampler(method: str, proposal: str) -> Row:
    def fit(model):
        if method == "weighted":
            return model.importance_sample(DRAWS, proposal=proposal, random_seed=1)
        return model.sample(DRAWS // 4, tune=500, method=method, proposal=proposal, random_seed=1)

    # The paper's importance proposal misses the posterior, so no two of its runs agree.
    tolerance = None if proposal == "paper" and method != "metropolis" else 0.03
    bayes = lt.methods.Bayes(PRIORS, method=method, proposal=proposal, draws=DRAWS)
    # That paper's chain weighs 50 candidates at each step, so a few samples are a long job.
    sizes = (4, 2) if (method, proposal) == ("importance", "paper") else (BATCH, LOOP)
    return against_loop(f"{method}, {proposal}", bayes, fit, tolerance, *sizes)


def run() -> Iterator[Row]:
    yield against_loop("EM", lt.methods.MLE("em"), lambda model: model.mle("em"), 1e-6)
    yield against_loop("SEM", lt.methods.MLE("sem"), lambda m: m.mle("sem", random_seed=1), 0.01)
    for proposal in ("tuned", "paper"):
        for method in ("metropolis", "importance", "weighted"):
            yield sampler(method, proposal)
    yield sampler("direct", "tuned")
