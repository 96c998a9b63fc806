"""Every new worker imports this module, so it must stay free of scikit-learn."""

import os
import signal

from distributed import WorkerPlugin

from tests.faults.sabotage import before_each_write


class Deaths(WorkerPlugin):
    """Kills one worker in each stage, in the middle of a task. A file in ``graves`` records it."""

    def __init__(self, graves):
        self.graves = graves

    def setup(self, worker):
        def die(path):
            for task in worker.state.executing.copy():
                try:
                    (self.graves / task.key[0].rpartition("-")[0]).touch(exist_ok=False)
                except FileExistsError:
                    return
                os.kill(os.getpid(), signal.SIGKILL)

        before_each_write(die)
