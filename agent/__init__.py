"""One agent process. Not public API: use the `dqalms-agent` command."""
