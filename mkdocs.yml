site_name: jaxeig
site_description: Certified, differentiable dominant eigenpairs of essentially nonnegative tensors, in JAX.
strict: true
use_directory_urls: false
exclude_docs: hooks.py
hooks: [docs/hooks.py]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
extra_css: [style.css]

markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - tables
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            members: false
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            docstring_section_style: list
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}

nav:
  - Home: index.md
  - start.md
  - Tasks:
      - solving.md
      - equinox-models.md
      - networks.md
      - allocation.md
      - reproduction-numbers.md
      - stability-and-prices.md
      - markov-chains.md
      - vector-accuracy.md
      - compilation.md
      - command-line.md
  - Inputs:
      - tensors.md
      - operators.md
      - files.md
  - Notebooks:
      - notebooks/1-getting-started.md
      - notebooks/2-the-paper.md
      - notebooks/3-allocating-a-budget.md
      - notebooks/4-learning-a-stable-system.md
      - notebooks/5-from-contacts-to-r0.md
      - notebooks/6-inferring-r0.md
  - faq.md
  - performance.md
  - reference.md
  - For developers:
      - contributing.md
      - architecture.md
      - method.md
      - linear-solvers.md
      - stress-tests.md
      - paper.md
