"""What a job has to work with."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Resources:
    """``workers`` processes, each with ``threads`` task slots that share ``memory`` bytes.

    On one of them, ``reserved`` of those bytes go to directing the job. They are spread over so
    many ``machines``, the smallest of which has so many ``cores``.
    """

    workers: int
    threads: int
    memory: int
    reserved: int = 0
    machines: int = 1
    cores: int = 2**16

    @property
    def slots(self) -> int:
        return self.workers * self.threads
