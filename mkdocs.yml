site_name: anqs-dist
site_dir: build/site
use_directory_urls: false  # So that the site can be read from the disk, with no server.
hooks: [docs/hooks.py]
watch: [README.md, CONTRIBUTING.md, anqs_dist]
exclude_docs: |
  hooks.py
  __pycache__/
not_in_nav: source/

nav:
  - Home: index.md
  - tutorial.md
  - Methods:
      - method.md
      - sci.md
      - vmc.md
      - excited-states.md
  - Using it:
      - inputs.md
      - command-line.md
      - python.md
      - properties.md
      - pyscf.md
      - studies.md
      - clusters.md
      - gpu.md
  - Reference:
      - glossary.md
      - api.md
      - storage.md
      - benchmarks.md
  - Development:
      - contributing.md
      - architecture.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]

markdown_extensions:
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            inherited_members: true
            members_order: source
            separate_signature: true
            show_signature_annotations: true
            docstring_section_style: list
