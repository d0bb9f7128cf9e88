site_name: causalregimes
site_description: Causal effects of treatments that change over time, from a one-line formula

theme:
  name: material
  font: false # the reader's own fonts, so that no page needs the network
  icon:
    logo: material/source-branch
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      toggle: { icon: material/weather-night, name: Switch to dark mode }
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      toggle: { icon: material/weather-sunny, name: Switch to light mode }
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections
    - navigation.tabs
    - search.highlight
    - toc.follow

extra_css: [theme/extra.css]
hooks: [docs/theme/hooks.py]
exclude_docs: |
  *.py
  __pycache__/
watch: [causalregimes, vignettes, CHANGELOG.md, CONTRIBUTING.md]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight: { pygments_lang_class: true }
  - pymdownx.superfences
  - toc:
      permalink: true
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } } # GitHub's anchors

plugins:
  - search:
      separator: '[\s\-,:!=\[\]()"`/]+|\.(?!\d)'
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            extensions: [griffe_inherited_docstrings]
            filters: ["!^_"]
            inherited_members: true
            members_order: alphabetical
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - How-to:
      - Plan:
          - choosing.md
          - from-r.md
      - Prepare the data:
          - data.md
          - registry.md
          - dask.md
      - Fit:
          - target-trials.md
          - msm.md
          - over-time.md
          - regimes.md
          - policies.md
          - populations.md
          - snmm.md
          - switching.md
          - Failure time models: aft.md
          - learners.md
      - Check and report:
          - diagnostics.md
          - standard-errors.md
          - sensitivity.md
          - results.md
          - cohort.md
          - subgroups.md
          - report.md
          - saving.md
  - Methods:
      - Theory:
          - Marginal structural models: methods/msm.md
          - Target trials: methods/trials.md
          - Structural nested mean models: methods/snmm.md
          - Failure time models: methods/aft.md
          - Variance: methods/variance.md
      - Measurements:
          - calibration.md
          - speed.md
  - Reference:
      - formulas.md
      - capabilities.md
      - glossary.md
      - warnings.md
      - API:
          - api/fitting.md
          - api/msm-results.md
          - api/snmm-results.md
          - api/aft-results.md
          - api/shared-results.md
          - api/pooling.md
          - api/datasets.md
          - api/errors.md
      - The project:
          - CHANGELOG.md
          - CONTRIBUTING.md
          - architecture.md
  - Vignettes:
      - Overview: vignettes/README.md
      - vignettes/rendered/quickstart.md
      - vignettes/rendered/new_users.md
      - vignettes/rendered/target_trial.md
      - vignettes/rendered/real_data.md
      - vignettes/rendered/smoking_less.md
      - vignettes/rendered/when_to_switch.md
      - vignettes/rendered/home_visits.md
      - vignettes/rendered/positivity.md
      - vignettes/rendered/double_robustness.md
      - vignettes/rendered/learners.md
      - vignettes/rendered/optimal_regimes.md
      - vignettes/rendered/survival.md
      - vignettes/rendered/crossover.md
