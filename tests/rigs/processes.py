"""Find the processes that a command has started."""

import contextlib

import psutil


def agents_of(process):
    """Return a command's agents, which are the descendants that have no children."""
    offspring, parents = process.children(recursive=True), set()
    for each in offspring:
        with contextlib.suppress(psutil.NoSuchProcess):
            parents.add(each.ppid())
    return [each for each in offspring if each.pid not in parents]


def have_ended(processes):
    def has_ended(process):
        try:
            return process.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    return all(map(has_ended, processes))
