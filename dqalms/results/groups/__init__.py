"""Which agents see one system, and how the others differ. See docs/adaptive.md."""
