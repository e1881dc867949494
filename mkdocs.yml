site_name: jaxsplit
site_description: Operator splitting in JAX
# With one file for each page, the built site also opens from a disk, without a server.
use_directory_urls: false
exclude_docs: |
  *.py
  __pycache__/
not_in_nav: /experiments/
hooks: [docs/hooks.py]
watch: [README.md, jaxsplit]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]

extra_css: [site.css]

markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            # Types stand in the signatures, and one line may explain several arguments.
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
            docstring_section_style: list
            extensions: [docs/docstrings.py]
            line_length: 80
            members: false
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false

nav:
  - Home: index.md
  - Start here:
      - tutorial.md
      - choosing.md
      - gallery.md
      - migrating.md
  - Writing a problem:
      - operators.md
      - linear.md
      - spectral.md
      - finite-elements.md
      - stiff.md
      - events.md
      - noise.md
      - lifting.md
  - Solving it:
      - solving.md
      - adaptive.md
      - methods.md
      - exponential.md
      - long-runs.md
      - stepping.md
      - recipes.md
  - Many solves:
      - studies.md
      - gradients.md
      - gpu.md
      - devices.md
  - Reference:
      - Solving: reference/solving.md
      - Operators: reference/operators.md
      - Methods: reference/methods.md
      - reference/catalogue.md
      - Studies: reference/studies.md
      - reference/problems.md
      - Base classes: reference/extending.md
  - Evidence:
      - performance.md
      - paper.md
  - Extending:
      - building-methods.md
      - extending.md
      - architecture.md
