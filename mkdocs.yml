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
            extensions: [.ci/signatures.py]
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
  - index.md
  - Tutorials:
      - tutorials/first-run.md
      - tutorials/twin-experiment.md
      - tutorials/own-model.md
  - How-to guides:
      - how-to/connect-a-model.md
      - how-to/real-models.md
      - how-to/parameters.md
      - how-to/observations.md
      - how-to/analyze.md
      - how-to/workflows.md
      - how-to/own-loop.md
      - how-to/long-runs.md
      - how-to/accelerators.md
      - how-to/diagnostics.md
      - how-to/sweeps.md
      - how-to/tuning.md
      - how-to/learned-climatology.md
      - how-to/methods.md
      - how-to/compare.md
      - how-to/variational.md
      - how-to/own-method.md
  - Applications:
      - how-to/rivers.md
      - how-to/speedy.md
      - how-to/speedy-experiment.md
      - how-to/real-atmosphere.md
  - Explanation:
      - explanation/method.md
      - explanation/paper.md
      - explanation/performance.md
      - explanation/architecture.md
  - Reference:
      - reference/commands.md
      - reference/analyze.md
      - reference/api.md
      - reference/input-checks.md
      - reference/experiment-files.md
      - reference/observation-files.md
      - reference/model-files.md
      - reference/file-formats.md
      - reference/conventions.md
  - results.md
  - glossary.md
