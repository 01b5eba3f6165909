"""A chip described in a file, built from the same parts as the ΔΣ twins. See docs/your-chip.md."""
