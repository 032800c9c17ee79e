site_name: jsetclass
strict: true
use_directory_urls: false # so that the pages open from a folder, with no server
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
hooks: [scripts/mkdocs_math.py]
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: true
            members_order: source
            docstring_section_style: list
            docstring_options: {returns_multiple_items: false, returns_named_value: false}
nav:
  - index.md
  - Tutorials:
      - tutorials/case-study.md
      - tutorials/study.md
      - tutorials/spreadsheet.md
  - How to:
      - how-to/own-model.md
      - how-to/k-folds.md
      - how-to/studies.md
      - how-to/logits.md
      - how-to/gpu.md
      - how-to/costs.md
      - how-to/guarantee.md
      - how-to/field-data.md
      - how-to/species-list.md
      - how-to/any-classifier.md
      - how-to/saving.md
  - The method:
      - method/sets.md
      - method/models.md
      - method/defaults.md
      - method/rates.md
      - method/paper.md
      - method/limits.md
  - Reference:
      - reference/estimators.md
      - reference/models.md
      - reference/tuning.md
      - reference/rewards.md
      - reference/metrics.md
      - reference/files.md
      - reference/command-line.md
      - reference/warnings.md
      - reference/saved-format.md
      - reference/glossary.md
      - results.md
  - contributing.md
