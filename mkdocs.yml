site_name: jaxepi
site_description: A differentiable simulator for stochastic epidemics
theme:
  name: readthedocs
  highlightjs: false
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions:
  - tables
  - toc:
      permalink: true
  - pymdownx.highlight:
      noclasses: true
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options:
              warn_unknown_params: false
            heading_level: 3
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            merge_init_into_class: true
nav:
  - index.md
  - Start here:
      - tutorials/first-model.md
      - gallery.md
      - glossary.md
      - coming-from.md
  - Tutorials:
      - tutorials/what-if.md
      - tutorials/policy.md
      - tutorials/who-first.md
      - tutorials/fit.md
      - tutorials/feedback.md
  - Models:
      - time.md
      - groups.md
      - noise.md
      - counts.md
      - hidden.md
      - space.md
      - networks.md
  - Questions:
      - simulation.md
      - threshold.md
      - long-run.md
      - policy.md
      - feedback.md
  - Data:
      - case-files.md
      - fitting.md
      - posterior.md
      - forecasting.md
  - Reference:
      - scenarios.md
      - command-line.md
      - api.md
      - features.md
      - steps.md
      - scale.md
  - Background:
      - numerics.md
      - performance.md
      - evidence.md
      - papers.md
      - architecture.md
