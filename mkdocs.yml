site_name: abslope
site_description: Variable selection and prediction despite missing values, with a REST service
use_directory_urls: false # so that site/index.html opens from a folder

theme:
  name: material
  font: false # nothing is fetched from another host
  features: [content.code.copy, navigation.sections]

nav:
  - index.md
  - Paths:
      - dashboard.md
      - own-registry.md
      - running.md
      - statistician.md
  - Calling the service:
      - api.md
      - prediction.md
      - integration.md
      - feeds.md
      - page.md
  - Making a model:
      - tables.md
      - training.md
      - borrowing.md
      - flexible.md
      - evaluation.md
      - python.md
  - Running the service:
      - operations.md
      - ledger.md
      - retraining.md
      - deploy.md
      - upgrading.md
  - Method and evidence:
      - method.md
      - results.md
      - figures.md
  - glossary.md
  - reference.md
  - development.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [engine, service]
          options:
            docstring_style: numpy
            docstring_options:
              warn_unknown_params: false # the fields of a msgspec Struct are parameters that no signature shows
            filters: public
            heading_level: 2
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_source: false
