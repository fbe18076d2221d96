site_name: cvxfw
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer, toc.integrate]
hooks: [docs/hooks.py]
extra_css: [tables.css]
exclude_docs: |
  hooks.py
  __pycache__
nav:
  - Start:
      - index.md
      - when-to-use.md
      - questions.md
      - upgrading.md
  - Guides:
      - accepted.md
      - options.md
      - certificate.md
      - large-problems.md
      - packages.md
      - qiskit.md
  - Notebooks:
      - notebooks/1_first_model.md
      - notebooks/2_state_tomography.md
      - notebooks/3_metric_learning.md
      - notebooks/4_coded_diffraction.md
  - Background:
      - method.md
      - paper.md
      - benchmarks.md
      - reference.md
      - architecture.md
markdown_extensions:
  - pymdownx.arithmatex:
      generic: true
  - pymdownx.highlight
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
validation:
  anchors: warn
