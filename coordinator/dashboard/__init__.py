"""The live page and its JSON API: see docs/dashboard.md. Only page.py loads without the `ui` extra."""
