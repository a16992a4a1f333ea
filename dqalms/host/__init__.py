"""What differs between Linux, macOS and Windows. docs/systems.md says what a user sees of it."""
