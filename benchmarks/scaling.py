"""Time and memory per row at 10 million rows, against those at a million and at 100,000."""

import tracemalloc
from collections.abc import Iterator

import lifetest as lt
from benchmarks.harness import Row, race
from benchmarks.likelihood import sample

JOBS = {
    "MLE": lambda model: model.mle().summary(),
    "posterior": lambda model: model.sample(random_seed=1).summary(),
}


def cost(job, n):
    arrays = sample(n)

    def whole():
        return job(lt.Model(lt.LifeData.right_censored(*arrays), "weibull"))

    times, answers = race({"job": whole}, 3)
    assert abs(answers["job"].iloc[0, 0] - 1.8) < 5 * answers["job"].iloc[0, 1]
    tracemalloc.start()
    whole()
    peak = tracemalloc.get_traced_memory()[1] / 2**20
    tracemalloc.stop()
    return times["job"], peak


def run() -> Iterator[Row]:
    for name, job in JOBS.items():
        seconds, memory = cost(job, 10**7)
        for factor in (10, 100):
            less, peer = cost(job, 10**7 // factor), f"{factor} × {10**7 // factor:,} rows"
            yield Row(f"{name}, 10 million rows", peer, seconds, factor * less[0])
            yield Row(f"{name}, 10 million rows", peer, memory, factor * less[1], unit="MB")
