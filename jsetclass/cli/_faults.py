"""All that is wrong with a file, gathered so that one run can report it."""

from collections.abc import Iterator
from contextlib import contextmanager

from jsetclass.io.tables import raise_all


class Faults(list[str]):
    @contextmanager
    def noted(self) -> Iterator[None]:
        """Note a user's error in this step, and go on to the next."""
        try:
            yield
        except ValueError as error:
            self.append(str(error))


@contextmanager
def gathered() -> Iterator[Faults]:
    """At the end, or at an error that nothing can follow, raise all faults as one."""
    faults = Faults()
    with faults.noted():
        yield faults
    raise_all(dict.fromkeys(faults))
