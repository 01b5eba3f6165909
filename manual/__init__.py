"""What builds the manual from `docs/`. `make manual` runs it, and `mkdocs.yml` lists the pages."""
