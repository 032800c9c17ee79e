"""How often a GPU would wait for the host, which decides each branch and each turn of a loop.

Run this file to print the count for the README's fit under ``jit``. A scan has a fixed length, and
does not wait.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from test_pipeline import counts

from jsetclass import models


def _inner(step):
    return [own for own in jax.tree.leaves(step.params) if hasattr(own, "eqns")]


def _depth(step):
    """Of the loops and branches in it that the data decide."""
    inside = [_depth(own) for program in _inner(step) for own in program.eqns]
    return max(inside, default=0) + (step.primitive.name in ("while", "cond"))


def _loop(step, inputs):
    of_test, of_body = step.params["cond_nconsts"], step.params["body_nconsts"]

    def goes_on(state):
        return _counted(step.params["cond_jaxpr"], [*inputs[:of_test], *state[0]])[0][0]

    def turn(state):
        read = inputs[of_test : of_test + of_body]
        new, waits = _counted(step.params["body_jaxpr"], [*read, *state[0]])
        # Under vmap, the members that are done keep their values.
        own = goes_on(state)
        new = [
            lax.select(lax.broadcast_in_dim(own, a.shape, range(own.ndim)), a, b)
            for a, b in zip(new, state[0], strict=True)
        ]
        return new, state[1] + waits + 1

    return lax.while_loop(lambda s: goes_on(s).any(), turn, (inputs[of_test + of_body :], 1))


def _scan(step, inputs):
    fixed, carried = step.params["num_consts"], step.params["num_carry"]

    def turn(carry, items):
        found, waits = _counted(step.params["jaxpr"], [*inputs[:fixed], *carry, *items])
        return found[:carried], (found[carried:], waits)

    first, items = inputs[fixed : fixed + carried], inputs[fixed + carried :]
    carry, (found, waits) = lax.scan(
        turn, first, items, step.params["length"], step.params["reverse"]
    )
    return [*carry, *found], waits.sum()


def _counted(closed, arguments):
    """The program's results, and its waits."""
    program, total = getattr(closed, "jaxpr", closed), jnp.int32(0)
    given = [*getattr(closed, "consts", ()), *arguments]
    values = dict(zip([*program.constvars, *program.invars], given, strict=True))

    def read(atoms):
        return [jnp.asarray(x.val, x.aval.dtype) if hasattr(x, "val") else values[x] for x in atoms]

    for step in program.eqns:
        inputs, name, waits = read(step.invars), step.primitive.name, 0
        if not _depth(step):
            found = step.primitive.bind(*inputs, **step.primitive.get_bind_params(step.params))
            found = found if step.primitive.multiple_results else [found]
        elif name == "cond":
            branches = [lambda x, own=own: _counted(own, x) for own in step.params["branches"]]
            found, waits = lax.switch(inputs[0], branches, inputs[1:])
            waits += 1
        elif name in ("while", "scan"):
            found, waits = (_loop if name == "while" else _scan)(step, inputs)
        else:
            found, waits = _counted(_inner(step)[0], inputs)
        values.update(zip(step.outvars, found, strict=True))
        total += waits
    return read(program.outvars), total


def waits_of_the_readme():
    """And how deeply its loops and branches are nested."""
    y = np.arange(150) % 3
    X = np.random.RandomState(0).poisson(np.array([[4, 9], [7, 6], [9, 12]])[y]).astype(np.float32)
    program = jax.make_jaxpr(lambda X: models.cross_validate(X, y, 3, counts))(X)
    return int(jax.jit(lambda X: _counted(program, [X])[1])(X)), max(map(_depth, program.eqns))


if __name__ == "__main__":
    from jsetclass._engine import _devices

    _devices.platform = lambda: "gpu"
    print(*waits_of_the_readme())
