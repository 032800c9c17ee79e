"""What all kernels share: the memory budget, devices and hosts, precision, and tiles."""

from jsetclass._engine._compiled import compiled_slot, forget_compiled
from jsetclass._engine._devices import (
    concurrent_batches,
    gather_hosts,
    mesh,
    on_cpu,
    quick_compile,
    shard,
    side_by_side,
    spread,
    sum_hosts,
)
from jsetclass._engine._memory import budget, memory_budget, require_memory
from jsetclass._engine._precision import einsum, float_type, matmul
from jsetclass._engine._tiles import count_rows, map_rows, rows_per_tile, under_transform

__all__ = [
    "budget",
    "compiled_slot",
    "concurrent_batches",
    "count_rows",
    "einsum",
    "float_type",
    "forget_compiled",
    "gather_hosts",
    "map_rows",
    "matmul",
    "memory_budget",
    "mesh",
    "on_cpu",
    "quick_compile",
    "require_memory",
    "rows_per_tile",
    "shard",
    "side_by_side",
    "spread",
    "sum_hosts",
    "under_transform",
]
