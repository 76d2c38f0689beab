site_name: jaxsip
use_directory_urls: false
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
validation:
  anchors: warn
  omitted_files: warn
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            filters: ["!^_"]
            heading_level: 3
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
nav:
  - index.md
  - Tutorials:
      - tutorial.md
      - tutorials/constrained-network.md
      - tutorials/decisions.md
      - tutorials/learn-a-set.md
      - tutorials/safety-filter.md
      - tutorials/portfolio.md
  - Doing a job:
      - choosing.md
      - Recipes:
          - Overview: recipes.md
          - Learning: recipes-learning.md
          - Robots and control: recipes-control.md
          - Portfolios and networks: recipes-markets.md
          - Images, fits and matrices: recipes-signals.md
      - cvxpy.md
      - pytorch.md
      - troubleshooting.md
      - moving-over.md
  - Manual:
      - interface.md
      - sets.md
      - costs.md
      - custom-sets.md
      - Options: layers.md
      - Training: training.md
      - statuses.md
      - derivatives.md
      - scaling.md
      - accelerators.md
      - float32.md
      - glossary.md
      - reference.md
  - Background:
      - method.md
      - interior-point.md
      - performance.md
      - reliability.md
      - architecture.md
