"""This package models the network: its graph, its links, and how an agent combines its neighbours'
estimates.
"""
