"""What is known before a run: the paper's closed forms, step bounds and the steady state."""
