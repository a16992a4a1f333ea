"""This package holds the agent's sockets to its neighbours and to the coordinator."""
