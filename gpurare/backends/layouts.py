"""Lays the ranges of one launch over a device's teams, so that every processor has work and none too much."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from gpurare.backends.base import Range
from gpurare.core.plan import Kernel, Schedule

# These mirror kernels/schedules.
WARP, TEAM_LANES = 32, 256
SCRATCH_WORDS, _TILE_WORDS, _KEPT_WORDS = 32, 2 * 512, 6
_TILE_WARPS, _TOTAL_WORDS, _WALK_WORDS, _PARTICLE_WORDS = 16, 4, 8, 4

_TEAMS_PER_PROCESSOR, _SUM_TEAMS = 2, 4  # that run at once; and of sums, at the most
_WAVES = 3  # of teams in a launch of sums, so that the last to finish hold up little
_LEAST_TEAM_WORK = 2**14  # draws: with fewer, a team spends its time starting
_FACTOR_WARPS = 4  # in a team, whose shared memory must stay below 48 KB
_LONG = 512  # draws in a replicate that a warp shares, and so can take alone
_STEP_COST = 8  # draws, in the dearest step of a walk
_MOST_WALK_STEPS, _MOST_PARTICLE_STEPS = 2**15, 2**12  # in a round: each waits for the last, however idle the device


class Machine(NamedTuple):
    processors: int  # 0 for a CPU thread, which is one team of one warp
    launch_work: float  # draws for one processor in one launch
    warp: int = WARP


class Layout(NamedTuple):
    teams: int
    lanes: int  # in a team
    shared_words: int = 0
    saved_words: int = 0
    rounds: float = 1  # infinite if the tickets tell when the range is done
    budget: int = 0
    warp_share: int = WARP
    slices: int = 1
    last_ticket: int = 0


def _ceil(numerator: float, denominator: float) -> int:
    return math.ceil(numerator / denominator)


def _shared_words(kernel: Kernel) -> int:
    totals = _TOTAL_WORDS * TEAM_LANES * (2 if kernel.is_single else 1)
    return totals + (_KEPT_WORDS * TEAM_LANES if kernel.schedule is Schedule.LINES else _TILE_WORDS)


def _sums(spans: Sequence[Range], machine: Machine) -> list[Layout]:
    if not machine.processors:
        return [Layout(1, machine.warp)] * len(spans)
    wanted = machine.processors * _SUM_TEAMS * _WAVES
    team_work, found = max(sum(span.work for span in spans) / wanted, _LEAST_TEAM_WORK), []
    for span in spans:
        cost = span.stratum.cost
        share = WARP if cost <= _LONG else int(min(max(team_work / (_TILE_WARPS * cost), 1), WARP))
        tile_work = min(_TILE_WARPS * share, span.size) * cost
        slices = 1 if cost <= _LONG else max(min(int(tile_work / team_work), int(cost / _LONG)), 1)
        teams = min(_ceil(span.size, _TILE_WARPS * share), _ceil(span.work, team_work)) * slices
        saved = span.stratum.kernel.sums * slices * _TOTAL_WORDS * span.size * (slices > 1)
        words = _shared_words(span.stratum.kernel)
        found.append(Layout(teams, TEAM_LANES, words, saved, 1 + (slices > 1), 0, share, slices))
    return found


def _walks(spans: Sequence[Range], machine: Machine) -> list[Layout]:
    """Lanes are shared out by work. Few walks get a warp each, since a warp is as slow as its slowest lane."""
    processors, work = max(machine.processors, 1), sum(span.work for span in spans)
    walks, most_teams = sum(span.size for span in spans), processors * _TEAMS_PER_PROCESSOR
    if not machine.processors:
        lanes, share, most_teams = machine.warp, machine.warp, 1
    elif walks >= processors * TEAM_LANES:
        lanes, share = TEAM_LANES, WARP
    else:
        lanes, share = WARP, min(_ceil(walks, most_teams), WARP)
        most_teams *= TEAM_LANES // WARP
    active = lanes // machine.warp * share
    teams = [min(_ceil(span.size, active), _ceil(most_teams * span.work, work)) for span in spans]
    at_once = _ceil(sum(teams), processors) * lanes if machine.processors else lanes
    budget = min(int(machine.launch_work / (_STEP_COST * at_once)) + 1, _MOST_WALK_STEPS)
    return [
        Layout(own, lanes, 0, own * lanes * _WALK_WORDS, math.inf, budget, share, last_ticket=span.size + own * active)
        for span, own in zip(spans, teams, strict=True)
    ]


def _particles(spans: Sequence[Range], machine: Machine) -> list[Layout]:
    """A subgroup cannot be shared, so the busiest processor has one more than its share of them."""
    step_costs = [span.stratum.cost / span.stratum.kernel.subgroup[1] for span in spans]
    step_work, found = sum(span.size * cost for span, cost in zip(spans, step_costs, strict=True)), []
    for span, cost in zip(spans, step_costs, strict=True):
        particles, steps = span.stratum.kernel.subgroup
        padded = _ceil(particles, WARP) * WARP
        busiest = step_work / machine.processors + max(step_costs) if machine.processors else span.size * cost
        budget, lanes = min(int(machine.launch_work / busiest) + 1, _MOST_PARTICLE_STEPS), min(padded, TEAM_LANES)
        teams = min(span.size, max(machine.processors * _TEAMS_PER_PROCESSOR * TEAM_LANES // lanes, 1))
        saved = _PARTICLE_WORDS * padded * span.size * (budget < steps)
        found.append(
            Layout(teams, lanes, SCRATCH_WORDS + _PARTICLE_WORDS * padded, saved, _ceil(steps, budget), budget)
        )
    return found


def _factors(spans: Sequence[Range], machine: Machine) -> list[Layout]:
    """Small teams, since each warp has its own shared memory. Few long replicates get a warp each."""
    if not machine.processors:
        return [Layout(1, machine.warp, saved_words=span.stratum.kernel.scratch[1]) for span in spans]
    most_teams, found = machine.processors * _TEAMS_PER_PROCESSOR * _WAVES, []
    for span in spans:
        share = min(_ceil(span.size, most_teams * _FACTOR_WARPS), WARP) if span.stratum.cost > _LONG else WARP
        teams, words = min(_ceil(span.size, share * _FACTOR_WARPS), most_teams), span.stratum.kernel.scratch[0]
        found.append(Layout(teams, _FACTOR_WARPS * WARP, _FACTOR_WARPS * words, warp_share=share))
    return found


_BY_SCHEDULE = {
    Schedule.FACTORS: _factors,
    Schedule.SUMS: _sums,
    Schedule.LINES: _sums,
    Schedule.WALKS: _walks,
    Schedule.PARTICLES: _particles,
}


def layouts(spans: Sequence[Range], machine: Machine) -> list[Layout]:
    """Ranges of one kernel are launched together."""
    places: dict[str, list[int]] = {}
    for place, span in enumerate(spans):
        places.setdefault(span.stratum.kernel.name, []).append(place)
    found: dict[int, Layout] = {}
    for alike in places.values():
        lay_out = _BY_SCHEDULE[spans[alike[0]].stratum.kernel.schedule]
        found.update(zip(alike, lay_out([spans[place] for place in alike], machine), strict=True))
    return [found[place] for place in range(len(spans))]
