"""An agent's input: simulated, a recording or a sound card. Each loads its libraries only when chosen."""
