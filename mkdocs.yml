site_name: lscg_jax
theme:
  name: readthedocs
  highlightjs: false
nav:
  - Overview: index.md
  - solving.md
  - stopping.md
  - constraints.md
  - methods.md
  - fronts.md
  - choosing.md
  - batches.md
  - pipelines.md
  - recipes.md
  - compiling.md
  - study.md
  - performance.md
  - reference.md
  - internals.md
  - contributing.md
validation:
  anchors: warn
  omitted_files: warn
markdown_extensions:
  - toc:
      slugify: !!python/name:markdown.extensions.toc.slugify_unicode
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: {warnings: false}
            docstring_section_style: list
            filters: ["!^_", "!^as_text$"]
            heading_level: 3
            show_root_heading: true
            show_source: false
