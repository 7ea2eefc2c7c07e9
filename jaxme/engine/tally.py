"""The running sums of a batch of slots, and the errors they imply."""

import jax
import numpy as np

from jaxme.engine.interpolation import RELEVANT
from jaxme.engine.kernel import REPLICA_POINTS, REPLICAS, Block, Task
from jaxme.engine.problem import Problem, Slots
from jaxme.engine.proposals import BINS, adapt, cell_edges
from jaxme.engine.queue import accumulate, run_blocks
from jaxme.engine.result import sum_rows
from jaxme.qmc.maps import make_map
from jaxme.qmc.owen import mix


class Tally:
    """Host-side state, with one row per slot. The kernel that fills it is pure."""

    def __init__(
        self, problem: Problem, slots: Slots, events: int, first: np.ndarray, second: np.ndarray
    ) -> None:
        """``first`` and ``second`` are the nodes of the two axes."""
        self.integrand = problem.integrand
        self.dtype = problem.dtype
        self.slots = slots
        self.events = events
        self.shared, self.variables, self.proposals = problem.setup_fn(slots.data, first, second)
        self.edges = cell_edges(self.variables)
        self.maps = make_map(self.edges, self.proposals, BINS)
        self.seen = np.zeros_like(self.proposals)
        self.squares = np.zeros(len(slots.owner))
        self.sums = np.zeros((len(slots.owner), len(first), len(second), REPLICAS))
        self.blocks, self.spent, self.generation = np.zeros((3, len(slots.owner)), int)
        # Per event and node: the integral, and how much the node's relative variance counts.
        self.total = np.full((events, len(first), len(second)), 1e6)
        self.importance = np.ones_like(self.total)

    def task(self, rows: np.ndarray) -> Task:
        """What the kernel needs to draw the current points of these slots."""
        slots = jax.tree.map(lambda array: array[rows], self.slots)
        emphasis = (np.sqrt(self.importance) / self.total)[slots.owner]
        emphasis = emphasis * slots.factor[:, None, None]
        key = mix(slots.key, self.generation[rows])
        return Task(slots.data, self.maps[rows], key, np.minimum(emphasis, 1e30))

    def restart(self, blocks: np.ndarray) -> None:
        """Where ``blocks`` is not zero, forget the slot's sums and draw that many afresh."""
        chosen = blocks > 0
        for running in (self.sums, self.seen, self.squares, self.blocks):
            running[chosen] = 0
        self.generation[chosen] += 1
        self.extend(blocks)

    def extend(self, blocks: np.ndarray) -> None:
        """Continue each slot's sequences up to this many blocks."""
        rows = np.flatnonzero(blocks > self.blocks)
        if not len(rows):
            return
        block_fn = Block(self.integrand)
        work = run_blocks(
            block_fn, self.shared, self.task(rows), self.blocks[rows], blocks[rows], self.dtype
        )
        for row, (sums, seen, squares) in work:
            accumulate(self.sums, rows[row], sums)
            accumulate(self.seen, rows[row], seen)
            accumulate(self.squares, rows[row], squares)
        self.spent[rows] += blocks[rows] - self.blocks[rows]
        self.blocks[rows] = blocks[rows]
        self._assess()

    def adapt(self, chosen: np.ndarray) -> None:
        """Learn the chosen slots' proposals from their points. They must then be restarted."""
        seen, squares = self.seen[chosen], self.squares[chosen]
        usable = np.isfinite(squares) & (squares > 0)
        seen, squares = np.where(usable[:, None, None], seen, 0), np.where(usable, squares, 1)
        size = seen[:, 0].sum(axis=-1) ** 2 / squares
        self.proposals[chosen] = adapt(self.variables, self.proposals[chosen], seen, size)
        self.maps[chosen] = make_map(self.edges, self.proposals[chosen], BINS)

    def replicas(self) -> np.ndarray:
        """Each replica's estimate at each node, in the kernel's units."""
        return self.sums * (self.slots.factor / (self.blocks * REPLICA_POINTS))[:, None, None, None]

    def _assess(self) -> None:
        replicas, owner = self.replicas(), self.slots.owner
        self.total = sum_rows(replicas.mean(axis=-1), owner, self.events) + 1e-300
        relative = replicas / self.total[owner][..., None]
        self._share, self._variance = (
            relative.mean(axis=-1),
            relative.var(axis=-1, ddof=1) / REPLICAS,
        )
        height = self.total / self.total.max(axis=(1, 2), keepdims=True)
        weight = height / (height + RELEVANT) * (0.25 + height)
        self.importance = weight / weight.sum(axis=(1, 2), keepdims=True)
        self._height = height

    def slot_variance(self) -> np.ndarray:
        """Each slot's part of its event's squared relative error, averaged over the nodes."""
        return (self._variance * self.importance[self.slots.owner]).sum(axis=(1, 2))

    def event_variance(self) -> np.ndarray:
        """Each event's squared relative error, averaged over the nodes."""
        return sum_rows(self.slot_variance(), self.slots.owner, self.events)

    def reach(self) -> np.ndarray:
        """The most that each slot might add, in relative terms, at any node that matters."""
        most = self._share + 3 * np.sqrt(self._variance)
        return (most * np.minimum(self._height / RELEVANT, 1)[self.slots.owner]).max(axis=(1, 2))
