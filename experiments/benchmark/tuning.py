"""Finds a peer's fastest accurate settings, and times it with them."""

import dataclasses
import math
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax

from experiments.benchmark import timing
from experiments.benchmark.problem import Answer, Problem

# A peer that would need longer for the batch is timed on its leading instances.
_SECONDS_PER_RUN = 0.5
# After this long on one variant, a search that has found nothing accurate gives up.
_SECONDS_PER_SEARCH = 5.0
# Calls quicker than this are too noisy to be compared on one run.
_NOISY_SECONDS = 0.1
_CURVE_POINTS = 6

Options = dict[str, Any]
Run = Callable[[], Answer]


class Setting(NamedTuple):
    """`effort` is a tolerance or an iteration count. `chunk` instances are solved together."""

    options: Options
    effort: float
    chunk: int


@dataclasses.dataclass(frozen=True)
class Contestant:
    """A peer, with the settings worth trying.

    Attributes:
        build: Compiles and sets up for so many leading instances, and returns the call to time.
        effort_name: What the effort is to this peer.
        efforts: From the cheapest to the most accurate.
        guess: The effort that the search starts from.
        variants: Back ends and options, the most promising first.
        chunks: Chunk sizes. The first is used while the rest is tuned.
        on_device: Whether it runs on the device and in the precision of the task.
    """

    build: Callable[[Setting, int], Run]
    effort_name: str
    efforts: Sequence[float]
    guess: float
    variants: Sequence[Options] = ({},)
    chunks: Sequence[int] = (1,)
    on_device: bool = True


class Trial(NamedTuple):
    setting: Setting
    seconds: float
    error: float


def tolerances(loosest: int, tightest: int, per_decade: int = 1) -> list[float]:
    """Steps from 10**-loosest down to 10**-tightest."""
    steps = range(loosest * per_decade, tightest * per_decade + 1)
    return [float(f"{10 ** (-step / per_decade):.2g}") for step in steps]


def curve_sizes(count: int) -> list[int]:
    return [size for size in (16**power for power in range(6)) if size < count]


def measure(peer: Contestant, problem: Problem) -> Iterator[dict[str, Any]]:
    """Yields the fields of the peer's row as they become known."""
    accelerated = peer.on_device and problem.task.device != "cpu"
    chunks = [problem.batch, max(problem.batch // 8, 1)] if accelerated else peer.chunks
    tuned = tune(peer, problem, chunks[0])
    # A part of the batch would leave an accelerator idle, and overstate the time per instance.
    count = problem.batch if accelerated else _affordable(tuned.seconds, problem)

    # Tuning has compiled some of what follows, and compilation is to be timed.
    jax.clear_caches()
    candidates = []
    for chunk in dict.fromkeys(min(c, count) for c in chunks[: 1 if problem.task.quick else None]):
        setting, start = tuned.setting._replace(chunk=chunk), time.perf_counter()
        run = peer.build(setting, count)
        setup = time.perf_counter() - start
        seconds, answer = _fastest(run)
        # Instances that stop together gain accuracy from each other, so it varies with the chunk.
        while tuned.error <= problem.accuracy < problem.error(answer):
            if (closer := tighter(peer, setting)) is None:
                break
            setting, run = closer, peer.build(closer, count)
            seconds, answer = _fastest(run)
        rank = _rank(Trial(setting, seconds, problem.error(answer)), problem)
        candidates.append((rank, setting, run, answer, setup))
    _, setting, run, answer, setup = min(candidates, key=lambda candidate: candidate[0])

    chosen = setting.options | {peer.effort_name: setting.effort, "chunk": setting.chunk}
    yield summary(problem, answer, timing.repeated(run), setup) | {"settings": chosen}
    if problem.task.sweep:
        sizes = [(n, _try(peer, problem, setting, n).seconds) for n in curve_sizes(count)]
        yield {"by_batch": sizes}
        last = peer.efforts.index(setting.effort)
        efforts = peer.efforts[: last + 1][:: -max(math.ceil(last / _CURVE_POINTS), 1)]
        trials = [_try(peer, problem, setting._replace(effort=e), count) for e in efforts]
        yield {"by_effort": [(trial.seconds / count, trial.error) for trial in trials]}


def tighter(peer: Contestant, setting: Setting) -> Setting | None:
    """Returns the setting with the next greater effort, if there is one."""
    further = peer.efforts[peer.efforts.index(setting.effort) + 1 :]
    return setting._replace(effort=further[0]) if further else None


def summary(problem: Problem, answer: Answer, clock: timing.Timing, setup: float) -> dict[str, Any]:
    """The fields that jaxsip's row and a peer's have in common."""
    return {
        "outcome": "ok" if problem.error(answer) <= problem.accuracy else "inaccurate",
        "instances": len(answer.x),
        "seconds_per_instance": clock.median / len(answer.x),
        "timing": clock._asdict(),
        "compile_seconds": setup,
        "errors": problem.errors(answer),
        "converged": problem.converged(answer),
    }


def tune(peer: Contestant, problem: Problem, chunk: int) -> Trial:
    """Returns the fastest trial that is accurate on the sample, or failing that the closest."""
    trials: list[Trial] = []
    index = min(range(len(peer.efforts)), key=lambda i: abs(math.log(peer.efforts[i] / peer.guess)))
    for options in peer.variants:
        rival = min((t.seconds for t in trials if t.error <= problem.accuracy), default=math.inf)
        trials += _search(peer, problem, Setting(options, 0, chunk), index, rival)
        best = min(trials, key=lambda trial: _rank(trial, problem))
        if best.error <= problem.accuracy:
            index = peer.efforts.index(best.setting.effort)
    return best


def _search(
    peer: Contestant, problem: Problem, setting: Setting, index: int, rival: float
) -> Iterator[Trial]:
    """Brackets the least effort that is accurate, in growing strides, and then bisects."""
    misses, reaches, stride = -1, len(peer.efforts), 1
    deadline = time.perf_counter() + _SECONDS_PER_SEARCH
    while reaches - misses > 1:
        trial = _try(peer, problem, setting._replace(effort=peer.efforts[index]), problem.sample)
        yield trial
        if trial.error <= problem.accuracy:
            reaches, index = index, max(index - stride, (misses + index) // 2)
        else:
            hopeless = reaches == len(peer.efforts) and time.perf_counter() > deadline
            if hopeless or trial.seconds > rival:
                return
            misses, index = index, min(index + stride, (index + reaches) // 2)
        stride *= 2


def _try(peer: Contestant, problem: Problem, setting: Setting, count: int) -> Trial:
    seconds, answer = _fastest(peer.build(setting._replace(chunk=min(setting.chunk, count)), count))
    return Trial(setting, seconds, problem.error(answer))


def _fastest(run: Run) -> tuple[float, Answer]:
    seconds, answer = timing.once(run)
    if seconds < _NOISY_SECONDS:
        seconds = min(seconds, timing.once(run)[0], timing.once(run)[0])
    return seconds, answer


def _rank(trial: Trial, problem: Problem) -> tuple[float, float]:
    """Accuracy first, then time. Among misses, only a whole digit is worth more time."""
    excess = min(max(trial.error / problem.accuracy, 1.0), 1e30)
    return math.ceil(math.log10(excess)), trial.seconds


def _affordable(seconds_for_sample: float, problem: Problem) -> int:
    """The sample, doubled while a run stays short, so that the usual chunks divide it."""
    doublings = max(round(math.log2(_SECONDS_PER_RUN / seconds_for_sample)), 0)
    return min(problem.sample << doublings, problem.batch)
