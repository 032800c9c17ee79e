"""The processes of a ``jax.distributed`` job: sums over them, and stopping together.

A collective gives up on a late host within seconds, and cannot tell it from one that has failed.
So each is preceded by a barrier at the job's coordinator, where a host waits for as long as the
others live, and where one that has failed answers with its error.
"""

import itertools
import json
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import jax
import numpy as np

# In effect for ever. JAX itself stops the job when a host's heartbeat does.
PATIENCE_MS = 2**31 - 1
LONGEST_MESSAGE = 2000

_rounds = itertools.count()


class _Job(NamedTuple):
    """This host's line to the coordinator. Hosts are numbered as their launcher numbers them."""

    client: Any
    host: int
    hosts: int


def _job() -> _Job:
    """JAX has no public way to its coordinator, so only work across hosts asks for it."""
    try:
        from jax._src.distributed import global_state

        return _Job(global_state.client, global_state.process_id, global_state.num_processes)
    except (ImportError, AttributeError) as error:
        raise RuntimeError(
            f"across_hosts cannot reach the job's coordinator under JAX {jax.__version__} "
            f"({error}); work on one host, or install JAX 0.10 to 0.12"
        ) from error


def _is_alone() -> bool:
    return not jax.distributed.is_initialized() or _job().hosts == 1


def host_number() -> int:
    """This process's number from its launcher. On a TPU, ``jax.process_index`` is another."""
    return 0 if _is_alone() else _job().host


def _answers(answer: dict[str, Any]) -> list[dict[str, Any]]:
    """What each host says in the next round."""
    client, own, hosts = _job()
    number = next(_rounds)
    client.key_value_set(f"jsetclass/{number}/{own}", json.dumps(answer))
    answers = [
        json.loads(client.blocking_key_value_get(f"jsetclass/{number}/{host}", PATIENCE_MS))
        for host in range(hosts)
    ]
    if number:
        # All have come this far, so all have read the round before.
        client.key_value_delete(f"jsetclass/{number - 1}/{own}")
    return answers


def _known_to_all(error: BaseException) -> BaseException:
    vars(error)["known_to_all_hosts"] = True
    return error


def barrier(**same: Any) -> None:
    """Wait for every host. Raise if one has failed, or if they differ in any of ``same``."""
    if _is_alone():
        return
    answers = _answers({"same": {name: str(value) for name, value in same.items()}})
    for host, answer in enumerate(answers):
        if "fault" in answer:
            kind = ValueError if answer["bad_input"] else RuntimeError
            raise _known_to_all(kind(f"host {host} has stopped with {answer['fault']}"))
    for host, answer in enumerate(answers):
        first = answers[0]["same"]
        for name in first | answer["same"]:
            if first.get(name) != answer["same"].get(name):
                message = (
                    f"{name} is {first.get(name)} on host 0 but {answer['same'].get(name)} on host "
                    f"{host}; every host must make the same calls, with only the rows its own"
                )
                raise _known_to_all(ValueError(message))


def same_on_all_hosts(traced: bool, **settings: Any) -> None:
    """The first step of a function that was asked to work ``across_hosts``."""
    if traced:
        raise ValueError(
            "across_hosts does not work under jit or vmap; call it outside them, or leave it out "
            "and pass one jax.Array that is sharded over all hosts"
        )
    barrier(**{name: np.asarray(value, object).tolist() for name, value in settings.items()})


@contextmanager
def on_all_hosts(enabled: bool = True) -> Iterator[None]:
    """A ``with`` block that all processes of a ``jax.distributed`` job enter and leave together.

    An error inside it on one host is raised on all of them, with its cause. A slow host is waited
    for. Every function that takes ``across_hosts`` does this already; put your own steps in it too,
    such as loading the rows. With one process it does nothing.

    Args:
        enabled: if false, the block does nothing.
    """
    if not enabled or _is_alone():
        yield
        return
    try:
        yield
    except (Exception, SystemExit) as error:
        if not hasattr(error, "known_to_all_hosts"):
            fault = f"{type(error).__name__}: {error}"[:LONGEST_MESSAGE]
            _answers({"fault": fault, "bad_input": isinstance(error, ValueError)})
            _known_to_all(error)
        raise
    barrier()


def gather_hosts(array: np.ndarray) -> np.ndarray:
    """Every host's array, stacked. It travels as bytes, so float64 survives 32-bit devices."""
    if jax.process_count() == 1:
        return array[None]
    from jax.experimental import multihost_utils

    barrier(**{"the shape of a shared array": array.shape, "its type": array.dtype})
    raw = np.ascontiguousarray(array).reshape(-1).view(np.uint8)
    gathered = np.asarray(multihost_utils.process_allgather(raw))
    return gathered.view(array.dtype).reshape(-1, *array.shape)


def sum_hosts(array: Any, across_hosts: bool) -> np.ndarray:
    """The sum of every host's array, or this host's own."""
    return gather_hosts(array).sum(axis=0) if across_hosts else array


def from_first_host(tree: Any, across_hosts: bool) -> Any:
    """The first host's arrays. Hosts that each compute them may round apart, and part ways."""
    return jax.tree.map(lambda x: gather_hosts(np.asarray(x))[0], tree) if across_hosts else tree


def join_hosts(values: np.ndarray) -> np.ndarray:
    """Every host's values, end to end along the last axis, whose length may differ by host."""
    lengths = gather_hosts(np.array(values.shape[-1]))
    padding = [(0, 0)] * (values.ndim - 1) + [(0, max(lengths.max(), 1) - values.shape[-1])]
    parts = zip(gather_hosts(np.pad(values, padding)), lengths, strict=True)
    return np.concatenate([part[..., :length] for part, length in parts], axis=-1)


def of_all_hosts(*by_row: Any) -> tuple[list[Any], slice]:
    """Each array with every host's rows, and where this host's lie among them."""
    barrier(**{"which arrays are given": [x is not None for x in by_row]})
    lengths = gather_hosts(np.array(len(by_row[0])))
    start = int(lengths[: jax.process_index()].sum())
    joined = [None if x is None else join_hosts(np.asarray(x).T).T for x in by_row]
    return joined, slice(start, start + len(by_row[0]))
