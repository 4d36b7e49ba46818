"""What a kind of study must provide, so that ``runner`` can compute it anywhere, in chunks."""

from abc import ABC, abstractmethod

from jaxvol.runtime import devices
from jaxvol.runtime.schedule import Schedule
from jaxvol.studies.design import Design
from jaxvol.studies.replications import Replications


class Job(ABC):
    """A numbered sequence of replications, each a function of its number alone."""

    @abstractmethod
    def run(self, chunk: range) -> Replications:
        """Compute the replications with these numbers. The caller has enabled float64."""

    @abstractmethod
    def design(self) -> Design:
        """Describe what decides the results, for a checkpoint to store and compare."""

    @abstractmethod
    def chunk_sizes(self) -> tuple[int, int]:
        """Return the smallest size of chunk that is efficient, and the largest worth a wait.

        The answer may depend on the device, so it is asked where the chunks will run.
        """

    @property
    def has_own_code(self) -> bool:
        """Whether the results depend on code of the user's, which ``design`` cannot see."""
        return True

    def plan(self) -> Schedule | None:
        """Return the schedule of the job's fits in this process, or None if it fits no batch."""
        return None

    def accelerators(self) -> int:
        """Return how many accelerators the job uses in this process."""
        plan = self.plan()
        return 0 if plan is None or plan.cpu else plan.workers

    def local_workers(self) -> int:
        """Return how many chunks one machine should run at once."""
        return devices.local_workers()
