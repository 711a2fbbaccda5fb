site_name: tecfill
site_description: Fill the gaps in TEC maps and other gridded data, with error bars
site_dir: build/site
use_directory_urls: false # so that the site also opens from a folder
exclude_docs: |
  *.py
  __pycache__/

theme:
  name: material
  font: false # nothing is fetched from elsewhere
  features: [content.code.copy, navigation.footer, navigation.sections]

nav:
  - Home: index.md
  - Tutorial:
      - install.md
      - tutorial.md
  - Guides:
      - guide-tec.md
      - points.md
      - guide-satellite.md
      - guide-stations.md
      - guide-picture.md
      - backgrounds.md
      - forecasts.md
      - scoring.md
      - plots.md
      - unattended.md
      - python.md
  - Reference:
      - commands.md
      - api.md
      - limits.md
      - formats.md
      - tables.md
      - formats-media.md
      - reports.md
      - warnings.md
  - Explanation:
      - auto.md
      - models.md
      - methods.md
      - performance.md
      - benchmarks.md
      - results.md
      - reproduce.md
      - architecture.md

validation: # with --strict, each of these fails the build
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.escapeall
  - toc:
      permalink: true
      # The anchors that GitHub makes, so that a link works in both places.
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            show_overloads: false
            extensions: [docs/fence_examples.py]
            filters: ["!^_"]
            members_order: source
            show_source: false
            separate_signature: true
            show_signature_annotations: true
