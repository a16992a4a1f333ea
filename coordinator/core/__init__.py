"""The running coordinator: its loop, who is in the network, what they report, and changes to it.

Everything outside this folder works through `Coordinator` (coordinator.py) and its `NetworkStatus`.
"""
