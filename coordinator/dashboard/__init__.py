"""This package serves the live web page and its JSON API, which docs/reference/dashboard.md describes.

Only page.py can be imported without the `ui` extra.
"""
