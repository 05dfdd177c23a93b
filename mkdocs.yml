# The manual as a searchable site: `mkdocs serve`, or `mkdocs build` to write it to site/.
site_name: mortjax
site_description: Stochastic mortality models on JAX and NumPyro
strict: true
use_directory_urls: false
hooks: [docs/site_hooks.py]
watch: [README.md, CONTRIBUTING.md, models, notebooks, mortjax]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer, search.highlight]

markdown_extensions:
  - admonition
  - tables
  - toc: { permalink: true, toc_depth: 3 }
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search:
      # Split names at dots and brackets, so that "annuity" finds "mortjax.annuity(".
      separator: '[\s\-,:=\[\]()"`/]+|\.(?!\d)'
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            # Models document the options that they inherit, and results are described in words.
            docstring_options: { warn_unknown_params: false, warn_missing_types: false }
            docstring_section_style: list
            extensions: ["docs/site_hooks.py:ParametersAsWritten"]
            filters: ["!^_", "!^(fit|is_estimable|moments|sample|two_stage)$"] # methods that only engines call
            heading_level: 3
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_heading: true
            show_source: false

nav:
  - Overview: README.md
  - For an actuary:
      - docs/report.md
      - docs/scheme.md
      - docs/capital.md
  - For a researcher:
      - docs/evaluation.md
      - docs/comparison.md
      - docs/own-model.md
      - docs/research.md
  - For running jobs:
      - docs/cli.md
      - docs/clusters.md
      - docs/benchmarks.md
  - Look-up:
      - docs/data.md
      - docs/layouts.md
      - docs/policies.md
      - docs/engines.md
      - docs/forecasting.md
      - docs/checks.md
      - docs/valuation.md
      - docs/from-r.md
      - docs/glossary.md
      - docs/reference.md
      - docs/upgrading.md
  - Models:
      - models/README.md
      - models/smooth-trend.md
      - models/coherent-trend.md
      - The age-period-cohort family:
          - models/gapc.md
          - models/lee-carter.md
          - models/jump-lee-carter.md
          - models/cbd.md
          - models/apc.md
          - models/renshaw-haberman.md
          - models/m6.md
          - models/m7.md
          - models/m8.md
          - models/plat.md
      - models/state-space-lee-carter.md
      - models/integrated-lee-carter.md
      - models/lexis-state-space.md
      - models/li-lee.md
      - models/common-age-effect.md
      - models/dysm.md
      - models/hyndman-ullah.md
      - models/oeppen.md
      - models/maximum-entropy.md
      - models/graduation.md
  - Notebooks:
      - notebooks/README.md
      - notebooks/quick-start.ipynb.md
      - notebooks/pension-fund.ipynb.md
      - notebooks/model-comparison.ipynb.md
      - notebooks/own-model.ipynb.md
      - docs/papers.md
      - notebooks/fung-peters-shevchenko.ipynb.md
      - notebooks/andersson-lindholm.ipynb.md
      - notebooks/enchev-kleinow-cairns.ipynb.md
      - notebooks/kanazawa-kurosawa.ipynb.md
      - notebooks/aliverti-mazzuco-scarpa.ipynb.md
  - Development:
      - docs/architecture.md
      - CONTRIBUTING.md
