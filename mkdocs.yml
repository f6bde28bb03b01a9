site_name: jaxswing
site_description: A differentiable pricer for energy swing contracts and gas storage
site_dir: out/site
use_directory_urls: false  # so that the built pages open from a folder, with no server
strict: true

validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn

hooks:
  - docs/hooks.py
exclude_docs: |
  hooks.py
  __pycache__/

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
            extensions: [docs/hooks.py]
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            line_length: 88
            show_root_heading: true
            show_root_full_path: false
            show_signature_annotations: true
            show_source: false
            show_bases: false
            signature_crossrefs: true

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Inputs:
      - contracts.md
      - strikes.md
      - storage.md
      - agreements.md
      - custom.md
      - models.md
      - curves.md
      - processes.md
      - paths.md
      - calibration.md
  - Results:
      - pricing.md
      - risk.md
      - books.md
  - The desk:
      - desk.md
      - command-line.md
      - deals.md
      - files.md
      - cache.md
  - Methods:
      - theory.md
      - methods.md
      - least-squares.md
      - grids.md
      - accuracy.md
      - references.md
      - performance.md
      - architecture.md
  - glossary.md
  - API:
      - api.md
      - jaxswing: api/jaxswing.md
      - jaxswing.desk: api/jaxswing.desk.md
      - jaxswing.quantization: api/jaxswing.quantization.md
      - jaxswing.aliases: api/jaxswing.aliases.md
