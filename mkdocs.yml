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
  - The commands from Python: workflows.md
  - The method: method.md
  - A climatology that learns: learned-climatology.md
  - Coming from other tools: conventions.md
  - Your own problem:
      - own-models.md
      - real-models.md
      - own-loop.md
      - experiment-files.md
      - observations.md
      - observation-files.md
      - diagnostics.md
  - Your model's files:
      - analyze.md
      - model-files.md
  - Real data:
      - rivers.md
      - real-atmosphere.md
  - At scale:
      - sweeps.md
      - long-runs.md
      - accelerators.md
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
