"""The agent's sockets: to its neighbours, and to the coordinator."""
