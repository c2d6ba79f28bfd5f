site_name: hho-dolfinx
site_dir: site
use_directory_urls: false  # so that the pages open from the disk
strict: true
exclude_docs: site.lock
hooks: [scripts/site_pages.py]
validation:
  anchors: warn
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
markdown_extensions: [tables, pymdownx.highlight, pymdownx.superfences]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            inherited_members: true
            filters: ["!^_"]
            merge_init_into_class: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            docstring_options: { warnings: false }
nav:
  - Home: index.md
  - Tutorials:
      - getting-started.md
      - tutorial.md
      - gallery.md
  - Guides:
      - meshes.md
      - openfoam.md
      - boundary-conditions.md
      - fluids.md
      - time-stepping.md
      - turbulence.md
      - heat.md
      - rotation.md
      - measuring.md
      - output.md
      - adaptivity.md
      - stability.md
      - extending.md
      - parallel.md
      - failures.md
  - Reference:
      - interface.md
      - reference.md
      - solvers.md
      - checkpoints.md
  - Explanation:
      - schemes.md
      - method.md
      - validation.md
      - performance.md
      - architecture.md
not_in_nav: /source/
