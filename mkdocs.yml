site_name: hoopejax
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            merge_init_into_class: true
            members_order: source
            filters: ["!^_"]
            docstring_options:
              warnings: false
nav:
  - Getting started: index.md
  - The method: method.md
  - Coming from other tools: conventions.md
  - Your own problem:
      - own-models.md
      - experiment-files.md
      - analyze.md
      - observation-files.md
      - diagnostics.md
  - At scale:
      - sweeps.md
      - long-runs.md
  - Gradients:
      - gradients.md
      - variational.md
  - SPEEDY:
      - speedy.md
      - speedy-experiment.md
  - Measured:
      - results.md
      - performance.md
  - Reference:
      - file-formats.md
      - api.md
      - architecture.md
