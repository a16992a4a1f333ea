"""The running coordinator: its loop, who is in the network, and what they report."""
