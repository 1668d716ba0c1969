site_name: gridemos
site_description: Calibrated probability forecasts from raw weather ensembles
theme:
  name: readthedocs
  highlightjs: false
use_directory_urls: false
markdown_extensions:
  - tables
  - toc:
      permalink: true
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            force_inspection: true  # the options of a fit are filled in at import
            docstring_style: numpy
            docstring_options:
              warnings: false
            docstring_section_style: list
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            heading_level: 3
nav:
  - Getting started: index.md
  - Tutorials:
      - Wind at stations: wind.md
      - Rain, cloud and humidity: rain.md
      - From stations to a grid: stations-to-grid.md
      - Many predictors: predictors.md
      - The daily job: daily-job.md
  - How-to guides:
      - Input: input.md
      - Pairing: pairing.md
      - Choosing a model: choosing.md
      - Products: products.md
      - Verification: verification.md
      - Plots: plots.md
      - Tuning and the study: study.md
      - Daily operation: daily.md
      - Clusters: clusters.md
      - From ensembleMOS, crch or IMPROVER: migrating.md
      - Contributing: contributing.md
  - Explanation:
      - The auto preset: auto.md
      - Models: models.md
      - Beyond the paper: extensions.md
      - The fitting kernel: kernel.md
      - Performance: performance.md
  - Reference:
      - Python API: api.md
      - Commands: commands.md
      - Scores: scores.md
      - Stored formats: formats.md
      - Glossary: glossary.md
      - References: references.md
