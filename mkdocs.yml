site_name: funcreg
site_description: Regression with images, behind one formula
use_directory_urls: false  # so that site/index.html also works without a server

theme:
  name: material
  font: false  # the theme would fetch its fonts from Google
  palette:
    primary: blue grey
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections
    - toc.integrate

hooks:
  - docs/site_links.py

extra_css:
  - images/site.css

exclude_docs: |
  *.py
  __pycache__/

validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn

markdown_extensions:
  - admonition
  - md_in_html
  - pymdownx.highlight:
      pygments_lang_class: true
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options: {warn_missing_types: false}
            docstring_style: numpy
            docstring_section_style: list
            extensions: [docs/true_defaults.py]
            heading_level: 3
            members_order: source
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Overview: index.md
  - Start here:
      - choosing.md
      - reading.md
      - paper.md
      - recipes.md
      - other-tools.md
  - Vignettes:
      - vignettes/getting_started.md
      - vignettes/confounding.md
      - vignettes/cortex.md
      - vignettes/choosing_a_method.md
      - vignettes/regions_and_networks.md
      - vignettes/decoding.md
      - vignettes/where_covariates_act.md
      - vignettes/coming_from_r.md
      - vignettes/stroke.md
  - Data:
      - inputs.md
      - image-files.md
      - geometries.md
      - formulas.md
      - large-studies.md
  - Models:
      - analyze.md
      - methods.md
      - families.md
      - outcomes.md
      - tuning.md
      - image-response.md
  - Findings:
      - results.md
      - inference.md
      - group-tests.md
      - reports.md
      - saving.md
      - upgrading.md
  - Other ways in:
      - command-line.md
      - r-package.md
      - r.md
      - scikit-learn.md
      - clusters.md
  - Reference:
      - accuracy.md
      - validation.md
      - benchmarks.md
      - limits.md
      - api.md
      - architecture.md
