"""What all kernels share: the memory budget, cores, devices and hosts, precision, and tiles."""

from jsetclass._engine._batches import in_any_member, in_turns
from jsetclass._engine._compiled import compiled_slot, forget_compiled
from jsetclass._engine._cores import by_chunks, one_blas_thread, side_by_side
from jsetclass._engine._devices import (
    concurrent_batches,
    device_count,
    local_devices,
    mesh,
    on_cpu,
    on_one_cpu,
    quick_compile,
    shard,
    spread,
)
from jsetclass._engine._hosts import (
    gather_hosts,
    host_number,
    join_hosts,
    on_all_hosts,
    same_on_all_hosts,
    sum_hosts,
)
from jsetclass._engine._memory import budget, memory_budget, require_memory
from jsetclass._engine._operations import (
    column_at,
    running,
    segment_max,
    segment_sum,
    take,
    unfused,
)
from jsetclass._engine._placement import in_place, is_resident, near, under_transform
from jsetclass._engine._precision import (
    einsum,
    float_type,
    full_precision,
    matmul,
    refuse_emulated_floats,
)
from jsetclass._engine._tiles import (
    aligned_empty,
    count_rows,
    map_rows,
    rows_per_tile,
    sum_rows,
    vector_width,
)

__all__ = [
    "aligned_empty",
    "budget",
    "by_chunks",
    "column_at",
    "compiled_slot",
    "concurrent_batches",
    "count_rows",
    "device_count",
    "einsum",
    "float_type",
    "forget_compiled",
    "full_precision",
    "gather_hosts",
    "host_number",
    "in_any_member",
    "in_place",
    "in_turns",
    "is_resident",
    "join_hosts",
    "local_devices",
    "map_rows",
    "matmul",
    "memory_budget",
    "mesh",
    "near",
    "on_all_hosts",
    "on_cpu",
    "on_one_cpu",
    "one_blas_thread",
    "quick_compile",
    "refuse_emulated_floats",
    "require_memory",
    "rows_per_tile",
    "running",
    "same_on_all_hosts",
    "segment_max",
    "segment_sum",
    "shard",
    "side_by_side",
    "spread",
    "sum_hosts",
    "sum_rows",
    "take",
    "under_transform",
    "unfused",
    "vector_width",
]
