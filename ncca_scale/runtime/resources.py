"""What a job has to work with."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Resources:
    """``workers`` processes, each with ``threads`` task slots that share ``memory`` bytes.

    On one of them, ``reserved`` of those bytes go to directing the job.
    """

    workers: int
    threads: int
    memory: int
    reserved: int = 0

    @property
    def slots(self) -> int:
        return self.workers * self.threads

    @property
    def least_resident_bytes(self) -> int:
        """The blocks that a process may keep in memory under any plan: part of its margin."""
        return self.memory // 32
