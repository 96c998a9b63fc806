site_name: ncca-scale
strict: true
theme:
  name: material
  font: false
  features: [content.code.copy]
markdown_extensions: [tables, pymdownx.superfences, {toc: {permalink: true}}]
validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            filters: ["!^_"]
nav:
  - index.md
  - Examples: [examples/study.md, examples/fields.md, examples/retrieval.md]
  - Guide: [is-it-real.md, tuning.md, using.md, fields.md, serving.md, clusters.md, scheduled-embedding.md]
  - Reference: [method.md, data.md, cli.md, api.md, model-format.md]
  - Figures: [real-data.md, performance.md, experiments.md]
  - Project: [architecture.md, contributing.md]
