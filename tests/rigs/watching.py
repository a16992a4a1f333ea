"""Wait for a deployed network to reach a state, by polling its dashboard's status."""

from support import wait_until

from .cluster import is_whole, running

WAIT_SECONDS = 180


class Watcher:
    def __init__(self, machine, address):
        self._machine, self._url = machine, f"http://{address}/api/status"

    def until(self, condition, what):
        def check():
            status = self._machine.fetch(self._url)
            return status is not None and condition(status) and status

        return wait_until(check, what, WAIT_SECONDS)

    def learning(self, names):
        """Wait until exactly these agents run, send to their neighbours and have learned the system."""
        whole = self.until(lambda status: is_whole(status, names), f"a network of {sorted(names)}")
        sent = {agent["name"]: agent["wire_bytes"] for agent in whole["agents"]}
        return self.until(
            lambda status: (
                is_whole(status, names)
                and status["iteration"] > whole["iteration"] + 100
                and all(
                    agent["wire_bytes"] > sent[name] and agent["msd_db"] is not None and agent["msd_db"] < -15
                    for name, agent in running(status).items()
                )
            ),
            "the agents to learn together",
        )

    def state(self, name, state):
        return self.until(
            lambda status: (name, state) in [(agent["name"], agent["state"]) for agent in status["agents"]],
            f"{name} to be {state}",
        )
