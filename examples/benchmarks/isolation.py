"""A measurement in a process of its own, under a cap on time and memory."""

import multiprocessing
import os
import resource
import warnings

MEMORY = 8 * 2**30


def isolated(action, seconds):
    """The action's result, or the reason why there is none."""
    receiver, sender = multiprocessing.Pipe(False)

    def child():
        resource.setrlimit(resource.RLIMIT_AS, (MEMORY, MEMORY))
        resource.setrlimit(resource.RLIMIT_CPU, (int(seconds) + 1,) * 2)
        for stream in (1, 2):
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
        warnings.simplefilter("ignore")
        try:
            sender.send(action())
        except BaseException as error:
            sender.send(f"{type(error).__name__}: {error}"[:120])

    process = multiprocessing.get_context("fork").Process(target=child)
    process.start()
    sender.close()
    try:
        return receiver.recv()
    except EOFError:
        return f"over {seconds:g} s, or out of memory"
    finally:
        process.join()
