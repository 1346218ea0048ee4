site_name: caremarket
strict: true
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
hooks: [docs/assets/links.py]
exclude_docs: assets/*.py
validation:
  anchors: warn
  omitted_files: warn
markdown_extensions:
  - toc: { permalink: true }
  - pymdownx.superfences
  - pymdownx.arithmatex: { generic: true }
extra_javascript:
  - https://cdn.jsdelivr.net/npm/mathjax@3/es5/tex-mml-chtml.js
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [framework, adapters]
          options:
            docstring_style: numpy
            docstring_options: { warn_unknown_params: false, warn_missing_types: false }
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            heading_level: 3
            members_order: source
            inherited_members: true
            filters: ["!^_"]
nav:
  - index.md
  - first-study.md
  - Guides: [guides/closure.md, guides/merger.md, guides/quality.md]
  - Studies: [study-file.md, data-files.md, scenarios.md, results.md, python.md]
  - Methods:
      - choosing.md
      - methods/habit.md
      - methods/logit.md
      - methods/cells.md
      - methods/utilisation.md
      - methods/congestion.md
      - methods/nested.md
      - methods/blp.md
      - methods/two-sample.md
      - methods/quality.md
      - methods/screens.md
      - methods/bargaining.md
      - methods/capacity.md
      - methods/competition.md
      - methods/entry.md
      - methods/joint.md
  - Reference: [glossary.md, api.md, adapters.md, plugins.md, architecture.md, benchmarks.md, limits.md, upgrading.md]
