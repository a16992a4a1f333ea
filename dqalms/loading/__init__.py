"""This package turns a user's settings and inputs into a validated plan for a run."""
