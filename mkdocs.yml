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
  - Tutorials:
      - tutorials/first-model.md
      - tutorials/what-if.md
      - tutorials/policy.md
      - tutorials/who-first.md
      - tutorials/fit.md
  - Guides:
      - simulation.md
      - time.md
      - groups.md
      - noise.md
      - counts.md
      - threshold.md
      - long-run.md
      - policy.md
      - hidden.md
      - space.md
      - fitting.md
      - case-files.md
      - steps.md
      - scale.md
  - Reference:
      - scenarios.md
      - command-line.md
      - api.md
  - Background:
      - numerics.md
      - performance.md
      - papers.md
      - architecture.md
