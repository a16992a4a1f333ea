"""The coordinator and the `dqalms` command. Not public API."""
