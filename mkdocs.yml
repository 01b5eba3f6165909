site_name: implantlab
site_description: The manual of a web-based remote lab for wireless neural implants
site_dir: server/static/manual
strict: true
hooks: [manual/hooks.py]
not_in_nav: /examples/

nav:
  - Start:
      - index.md
      - tutorial.md
      - dashboard.md
      - glossary.md
  - How-to guides:
      - Record:
          - sessions.md
          - a-week.md
          - subjects.md
          - protocols.md
          - stimulation.md
          - impedance.md
      - Analyse:
          - analysis.md
          - review.md
          - formats.md
      - Script:
          - client.md
          - api.md
      - Teach:
          - courses.md
      - Run a lab:
          - sharing.md
          - sign-in.md
          - alerts.md
          - storage.md
          - proxy.md
          - cluster.md
  - Twins:
      - implants.md
      - implants/multimodal.md
      - implants/array16.md
      - implants/winer7.md
      - implants/fm.md
      - your-chip.md
      - sources.md
      - telemetry.md
      - characterization.md
      - implants/parameters.md
  - Hardware:
      - hardware.md
      - hardware/first-connection.md
      - hardware/nidaq.md
      - hardware/intan.md
      - hardware/openephys.md
      - hardware/palmsens.md
      - hardware/serial.md
      - hardware/serial-protocol.md
      - hardware/lsl.md
      - hardware/brainflow.md
      - hardware/combined.md
      - hardware/drivers.md
  - Reference:
      - reference/commands.md
      - reference/protocol.md
      - Python:
          - reference/client.md
          - reference/recordings.md
          - reference/analysis.md
          - reference/extending.md
      - implants/reference.md
      - detectors.md
      - configuration.md
      - metrics.md
      - stream.md
      - recording-format.md
  - Development:
      - architecture.md
      - performance.md

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  logo: images/icon.svg
  favicon: images/icon.svg
  features: [navigation.tabs, navigation.sections, navigation.footer, content.code.copy, search.highlight]
  palette:
    - {media: "(prefers-color-scheme: light)", scheme: default, primary: custom, accent: custom}
    - {media: "(prefers-color-scheme: dark)", scheme: slate, primary: custom, accent: custom}
extra_css: [manual.css]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - tables
  - toc:
      permalink: true
      toc_depth: 4
      # The same anchors as on GitHub, where the pages are read too.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

plugins:
  - search
  - mkdocstrings:
      enable_inventory: false
      handlers:
        python:
          paths: [.]
          options:
            extensions: [manual/fields.py]
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            show_bases: false
            show_if_no_docstring: true
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
            separate_signature: true
