"""This package holds the running coordinator: its main loop, membership, telemetry and controls.

Code outside this folder uses only `Coordinator` (coordinator.py) and its `NetworkStatus`.
"""
