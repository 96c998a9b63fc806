"""What a job has to work with."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Resources:
    """``workers`` processes, each with ``threads`` task slots that share ``memory`` bytes."""

    workers: int
    threads: int
    memory: int

    @property
    def slots(self) -> int:
        return self.workers * self.threads
