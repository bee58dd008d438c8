"""The compiled loops that draw: from step functions, from gammas and betas, and along chains.

A call of NumPy's generator from such a loop would cost more than the rest of a draw. So each call
of a loop takes one seed from the sample's stream, and continues it by SplitMix64 (Steele, Lea and
Flood, 2014).
"""

import math

import numpy as np

from lifetest._arguments import Array
from lifetest._jit import compiled

_INCREMENT = np.uint64(0x9E3779B97F4A7C15)
_FIRST_MIXER, _SECOND_MIXER = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)
_BLOCK = 512  # draws. Several short loops over a block overlap better than one long one.
# The steps on each side of a gamma's or a beta's mode, for few draws and for many: powers of 2.
_FEW_STEPS, _MANY_STEPS, _MANY = 64, 512, 30_000
_DEPTH = 45.0  # how far its log density falls before they end; beyond lies less than 1e-19


def seed_from(rng: np.random.Generator) -> np.uint64:
    return np.uint64(rng.bit_generator.random_raw())


@compiled
def _uniform(state: np.uint64) -> tuple[np.uint64, float]:
    """The generator's next state, and a number from 0 up to 1."""
    state += _INCREMENT
    bits = (state ^ (state >> np.uint64(30))) * _FIRST_MIXER
    bits = (bits ^ (bits >> np.uint64(27))) * _SECOND_MIXER
    bits ^= bits >> np.uint64(31)
    return state, np.int64(bits >> np.uint64(11)) * 2.0**-53


@compiled
def fill_uniform(state: np.uint64, found: Array) -> np.uint64:
    """Many of those at once, since no state needs the one before. It gives the next state."""
    for n in range(len(found)):
        found[n] = _uniform(state + np.uint64(n) * _INCREMENT)[1]
    return state + np.uint64(len(found)) * _INCREMENT


@compiled
def alias_table(masses: Array) -> tuple[Array, Array]:
    """Walker's (1977) table, as Vose (1991) builds it. A slot is picked at random; it stands with
    the chance in the first array, and otherwise gives way to its alias."""
    count = len(masses)
    chances, aliases = masses * (count / masses.sum()), np.empty(count, dtype=np.uint32)
    # Slots with too little mass wait at the front, and those with too much at the back.
    waiting, light, heavy = np.empty(count, dtype=np.uint32), 0, count
    for slot in range(count):
        aliases[slot] = slot
        if chances[slot] < 1:
            waiting[light], light = slot, light + 1
        else:
            waiting[heavy - 1], heavy = slot, heavy - 1
    while light > 0 and heavy < count:
        light -= 1
        taker, giver = waiting[light], waiting[heavy]
        aliases[taker] = giver
        chances[giver] -= 1 - chances[taker]
        if chances[giver] < 1:
            waiting[light], light, heavy = giver, light + 1, heavy + 1
    return chances, aliases


@compiled
def _pick(chances: Array, aliases: Array, uniforms: Array, picked: Array) -> None:
    """Writes the slot that each uniform number picks from an alias table."""
    for n in range(len(uniforms)):
        place = uniforms[n] * len(chances)
        slot = np.uint32(place)
        alias = aliases[slot]
        picked[n] = slot if place - slot < chances[slot] else alias


@compiled
def _into_cells(
    seed: np.uint64, masses: Array, first_unknown: Array, second_unknown: Array
) -> tuple[Array, Array]:
    """The rows and the columns of random cells. The unknowns get fractions of the way through."""
    (chances, aliases), columns = alias_table(masses.ravel()), masses.shape[1]
    cells = np.empty(len(first_unknown), dtype=np.uint32)
    state = fill_uniform(seed, first_unknown)
    _pick(chances, aliases, first_unknown, cells)
    fill_uniform(fill_uniform(state, first_unknown), second_unknown)
    rows = np.empty_like(cells)
    for n in range(len(cells)):
        rows[n] = np.uint32((cells[n] + 0.5) * (1 / columns))  # quicker than a division
        cells[n] -= rows[n] * columns
    return rows, cells


@compiled
def _place(line: Array, cells: Array, fractions: Array) -> None:
    """Turns fractions of the way through cells into places on their line."""
    widths = line[1:] - line[:-1]
    for n in range(len(cells)):
        fractions[n] = line[cells[n]] + fractions[n] * widths[cells[n]]


@compiled
def draw_steps(
    seed: np.uint64,
    masses: Array,
    ceilings: Array,
    lines: Array,
    first_unknown: Array,
    second_unknown: Array,
    log_heights: Array,
) -> None:
    """Fills the last three with draws from a step function, and its log height at each.

    `ceilings` are those heights by cell, `masses` the volumes under them, and `lines` the cells'
    ends by unknown and node. A lone unknown is passed twice.
    """
    rows, columns = _into_cells(seed, masses, first_unknown, second_unknown)
    for n in range(len(rows)):
        log_heights[n] = ceilings[rows[n], columns[n]]
    _place(lines[0], rows, first_unknown)
    if len(lines) > 1:
        _place(lines[1], columns, second_unknown)


@compiled
def try_steps(
    seed: np.uint64,
    masses: Array,
    ceilings: Array,
    lines: Array,
    table: Array,
    gaps: Array,
    log_uniforms: Array,
    first_unknown: Array,
    second_unknown: Array,
    log_heights: Array,
    is_kept: Array,
    is_doubtful: Array,
) -> None:
    """Draws as `draw_steps` makes them. One is kept if the density there, as a share of the step's
    height, exceeds its uniform number.

    The `table` of the log density, read linearly, is within its `gaps` of the truth in each cell.
    That decides most draws: the *squeeze* of Marsaglia (1977).
    """
    rows, columns = _into_cells(seed, masses, first_unknown, second_unknown)
    has_two = np.uint32(len(lines) > 1)
    for n in range(len(rows)):
        top, left = rows[n], columns[n]
        bottom, right = np.uint32(top + 1), np.uint32(left + has_two)
        upper = table[top, left] + second_unknown[n] * (table[top, right] - table[top, left])
        lower = table[bottom, left] + second_unknown[n] * (
            table[bottom, right] - table[bottom, left]
        )
        log_heights[n] = ceilings[top, left]
        margin = upper + first_unknown[n] * (lower - upper) - ceilings[top, left] - log_uniforms[n]
        is_kept[n], is_doubtful[n] = margin > 0, not abs(margin) > gaps[top, left]
    _place(lines[0], rows, first_unknown)
    if has_two:
        _place(lines[1], columns, second_unknown)


@compiled
def append_kept(is_kept: Array, points: Array, kept: Array, count: int) -> int:
    """Adds points to the `count` that are `kept` already, until it is full. Both are by unknown and
    position. It gives the new count."""
    filled = count
    for unknown in range(len(points)):
        source, target, filled = points[unknown], kept[unknown], count
        for n in range(len(is_kept)):
            if filled == len(target):
                break
            # A rejected point is overwritten, which is quicker than a branch on chance.
            target[np.uint64(filled)] = source[n]
            filled += is_kept[n]
    return filled


@compiled
def _fall(is_beta: bool, a: float, b: float, distance: float) -> float:
    """The log density of a gamma's log or a beta's logit, less that at its mode, so far from it."""
    if not is_beta:
        return a * (1 + distance - math.exp(distance))
    if distance > 0:  # a beta's mirror image is a beta, and that side cannot overflow
        a, b, distance = b, a, -distance
    return a * distance - (a + b) * math.log((b + a * math.exp(distance)) / (a + b))


@compiled
def draw_gamma_or_beta(seed: np.uint64, is_beta: bool, a: float, b: float, found: Array) -> None:
    """Fills `found` with logs of Gamma(a, rate b) draws, or with logits of Beta(a, b) draws.

    Both densities have one mode. On each step away from it, a rectangle lies under the density, and
    its draws are all kept. Only those of the wedge above it need the formula (Marsaglia, 1964).
    """
    steps = _MANY_STEPS if len(found) > _MANY else _FEW_STEPS
    scale = min(math.sqrt(1 / a + is_beta / b), 1.0)
    nears, widths = np.empty(2 * steps), np.empty(2 * steps)
    floors, wedges, masses = np.empty(2 * steps), np.empty(2 * steps), np.empty(4 * steps)
    for side in range(2):
        unit, reach, near, top = scale * (2 * side - 1), 4.0, 0.0, 1.0
        while _fall(is_beta, a, b, unit * reach) > -_DEPTH:
            reach *= 1.25
        growth, power = math.exp(math.asinh(reach) / steps), 1.0
        for place in range(steps):
            power *= growth
            far = unit * (power - 1 / power) / 2  # a hyperbolic sine
            i, floor = side * steps + place, math.exp(_fall(is_beta, a, b, far))
            nears[i], widths[i], floors[i], wedges[i] = near, far - near, floor, max(top - floor, 0)
            masses[i], masses[2 * steps + i] = abs(far - near) * floor, abs(far - near) * wedges[i]
            near, top = far, floor
    (chances, aliases), mode = alias_table(masses), math.log(a) - math.log(b)
    state, uniforms = seed, np.empty(_BLOCK)
    parts, in_wedges = np.empty(_BLOCK, dtype=np.uint32), np.empty(_BLOCK + 1, dtype=np.uint32)
    filled = 0
    while filled < len(found):
        block, count = found[filled : filled + _BLOCK], 0
        state = fill_uniform(fill_uniform(state, uniforms), block)
        _pick(chances, aliases, uniforms, parts)
        for n in range(len(block)):
            step = np.uint32(parts[n] & (2 * steps - 1))
            block[n] = mode + nears[step] + block[n] * widths[step]
            in_wedges[np.uint32(count)] = n
            count += parts[n] >= 2 * steps
        for n in in_wedges[:count]:
            state, uniform = _uniform(state)
            step = np.uint32(parts[n] & (2 * steps - 1))
            height = math.exp(_fall(is_beta, a, b, block[n] - mode))
            block[n] = block[n] if floors[step] + uniform * wedges[step] < height else np.nan
        # The last draw takes the place of a rejected one. The draws are alike, so any order does.
        end = len(block)
        for n in in_wedges[:count][::-1]:
            if math.isnan(block[n]):
                end -= 1
                block[n] = block[end]
        filled += end


@compiled
def follow_chains(
    seed: np.uint64, weights: Array, resamples: bool, width: int, moves: int, kept: Array
) -> float:
    """Independence chains. `weights` are those of the chains' starts, and then of their candidates.

    An iteration is so many `moves`, each among `width` candidates: by resampling, which counts the
    current state in, or else by Metropolis and Hastings's rule. `kept` is by chain and iteration,
    and gets the places of the last states. It gives the share of their moves that were made.
    """
    state, (chains, draws) = seed, kept.shape
    iterations = (len(weights) // chains - 1) // (moves * width)
    sums, place, made = np.empty(width), chains, 0
    for chain in range(chains):
        current = chain
        for iteration in range(draws - iterations, draws):  # those below 0 are the burn-in
            for _ in range(moves):
                state, uniform = _uniform(state)
                total, passed = 0.0, 0
                for i in range(width):
                    total += weights[np.uint64(place + i)]
                    sums[i] = total
                mark = uniform * (weights[np.uint64(current)] + (total if resamples else 0.0))
                for i in range(width - 1):
                    passed += sums[i] <= mark
                current = place + passed if mark < total else current
                made += (mark < total) & (iteration >= 0)
                place += width
            if iteration >= 0:
                kept[chain, iteration] = current
    return made / (chains * draws * moves)
