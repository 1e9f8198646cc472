site_name: lica-nipype
theme:
  name: readthedocs
  highlightjs: false
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: {warnings: false}
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            merge_init_into_class: true
            members_order: source
            filters: ["!^_"]
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn
nav:
  - index.md
  - Using it:
      - tutorial.md
      - concepts.md
      - designs.md
      - hypotheses.md
      - reviewers.md
      - recipes.md
      - networks.md
      - inputs.md
      - checks.md
      - covariates.md
      - pipelines.md
      - surfaces.md
      - report.md
      - troubleshooting.md
  - Running it:
      - containers.md
      - clusters.md
      - nipype.md
      - performance.md
  - Reference:
      - options.md
      - outputs.md
      - api.md
      - reference.md
      - glossary.md
      - formats.md
      - upgrading.md
      - simulation.md
  - Background:
      - method.md
      - validation.md
      - comparison.md
