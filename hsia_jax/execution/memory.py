"""What a batch needs in memory, and the size of the blocks that it runs in."""

import math
from typing import Any, NamedTuple

import jax

from ..model.model import Model
from ..pytree import float_type
from ..xla.devices.platforms import default_device, default_is_cpu
from ..xla.lanes import lanes_that_vectorise
from .machine import memory_bytes

_CACHE_BYTES = 2**21  # a CPU block's working set; larger ones fall out of the cache
_VECTOR = 8  # swarms are the vector axis, so a large batch's blocks are a multiple of this
# A block has at least 64 swarms, which vectorise well, unless their particles overflow the last
# cache as well. Then it is a single vector.
_SMALLEST_CPU_BLOCK, _LARGEST_CPU_BLOCK = 64, 128
_LAST_CACHE_BYTES = 2**23
_DERIVATIVE_BYTES = 2**25  # of a block of derivatives on a CPU
_UNSEEN_CARD_BYTES = 2**33  # for a program that is lowered where there is no GPU
_FULL_DEVICE = 2**13  # swarms with a particle for every thread of a large GPU
_STRAGGLERS, _LEAST_STRAGGLERS = 64, 256  # how many times smaller a GPU's small block is; swarms
_FEW_SWARMS = 32
_BRIEF_WORK = 4e6  # a swarm whose steps take no more is quicker to run than to vectorise
_LEAST_BLOCKS = 4  # in a batch whose instances drop out


def share_of(count: int, parts: int) -> int:
    """The quotient, rounded up."""
    return -(-count // parts)


class TooLargeError(MemoryError, ValueError):
    """A request that cannot fit in memory."""


class Footprint(NamedTuple):
    """The memory that one swarm needs."""

    state: int  # bytes that it carries from step to step
    working: int  # bytes while it runs
    kept: int  # bytes of inputs and results, which all swarms hold at once
    is_brief: bool = False  # whether its whole search takes next to no time
    cpu_block: int = 0  # the most in a block on a CPU, if each fills the vectors by itself

    @classmethod
    def of(
        cls, model: Model, particles: int, designs: int = 1, records: int = 0, work: float = 0
    ) -> "Footprint":
        """For a search that gives so many designs, records so many steps, and does that work."""
        size, count, itemsize = model.space.size, model.layout.size, float_type().itemsize
        state = itemsize * (particles * (3 * size + 6) + count)
        kept = itemsize * designs * (3 * (2 * size + 4 * count + 4) + 12 * records)
        # Calls, loops and large tables have a cost for each block, however little work it holds.
        is_brief = model.functions.is_plain and not model.holds_much_data and work <= _BRIEF_WORK
        return cls(state, 3 * state + itemsize * particles * count, kept, is_brief)

    def blocks(self, swarms: int, on_cpu: bool, largest: int) -> tuple[int, int]:
        """The number of blocks and the swarms in each.

        A few brief swarms go one at a time. Their particles are then the vector axis, which runs
        half as fast as a few lanes of swarms, and compiles in a third of the time.
        """
        if on_cpu and self.cpu_block:
            size = min(swarms, self.cpu_block, largest)
            return share_of(swarms, size), size
        if on_cpu and self.is_brief and swarms < _FEW_SWARMS:
            return swarms, 1
        if on_cpu and (size := lanes_that_vectorise(swarms)) < swarms and size <= largest:
            return swarms // size, size
        if on_cpu and _SMALLEST_CPU_BLOCK * self.state > _LAST_CACHE_BYTES:
            largest = min(_VECTOR, largest)
        elif on_cpu:
            fit = _CACHE_BYTES // self.working // _VECTOR * _VECTOR
            largest = min(max(fit, _SMALLEST_CPU_BLOCK), _LARGEST_CPU_BLOCK, largest)
        count = share_of(swarms, largest)
        if count == 1:
            return 1, swarms
        size = share_of(swarms, count)
        return count, min(share_of(size, _VECTOR) * _VECTOR, largest)

    def blocks_among(self, swarms: int, each: int, on_cpu: bool, largest: int) -> list[int]:
        """The sizes of block for a batch whose instances drop out, chosen to leave few lanes idle.

        `each` is the swarms per instance, which is one vector or fewer only if they are costly.
        A GPU is slow with many small blocks, so it has a large size and a small one for stragglers.
        """
        if not on_cpu:
            size = min(swarms, max(swarms // (4 * _LEAST_BLOCKS), _FULL_DEVICE))
        elif each > _VECTOR and swarms >= _LEAST_BLOCKS * _SMALLEST_CPU_BLOCK:
            size = _SMALLEST_CPU_BLOCK
        else:
            size = min(swarms, each)
        size = self._replace(is_brief=False).blocks(size, on_cpu, largest)[1]
        small = max(size // _STRAGGLERS, _LEAST_STRAGGLERS)
        return [size, small] if not on_cpu and size >= _LEAST_BLOCKS * small else [size]

    def check(self, swarms: int) -> None:
        """Refuse, before anything is traced, a request whose results alone would not fit."""
        check_memory(swarms, swarms * self.kept + self.working, default_is_cpu())


def check_memory(swarms: int, needed: int, on_cpu: bool) -> None:
    available = _available_bytes(on_cpu)
    if swarms >= 2**31 or needed > available:
        has = f", and this process may use {available / 1e9:,.1f} GB" * (available < math.inf)
        raise TooLargeError(
            f"{swarms:,} swarms would need about {needed / 1e9:,.1f} GB of memory{has}. Use "
            "fewer swarms, particles or instances in one call, or turn `history` off."
        )


def room_beside(kept: int, on_cpu: bool) -> float:
    """The bytes that a block may take. As much again is left for the caller's own arrays."""
    return max(_available_bytes(on_cpu) - kept, 0) / 2


def derivative_bytes() -> int:
    """The most that a block of derivatives takes. Small blocks are no slower on a CPU."""
    return _DERIVATIVE_BYTES if default_is_cpu() else int(room_beside(0, on_cpu=False) / 2)


def _available_bytes(on_cpu: bool) -> float:
    if on_cpu:
        return memory_bytes() or math.inf
    return (_card().memory_stats() or {}).get("bytes_limit") or _UNSEEN_CARD_BYTES


def _card() -> Any:
    """The default device, or if that is a CPU, any GPU that a caller's inputs may be on."""
    return jax.local_devices()[0] if default_is_cpu() else default_device()
