site_name: ndae
site_description: Dynamic state estimation for power systems
use_directory_urls: false
exclude_docs: _tools/
hooks: [docs/_tools/hooks.py]
theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: true
            docstring_section_style: list
            members_order: source
            filters: ["!^_"]
nav:
  - Home: index.md
  - Tutorials:
      - tutorials/first-estimate.md
      - tutorials/own-export.md
      - tutorials/live.md
  - How to:
      - how-to/place-pmus.md
      - how-to/read-recordings.md
      - how-to/design.md
      - how-to/the-day.md
      - how-to/judge.md
      - how-to/live.md
      - how-to/local.md
      - how-to/validate.md
      - how-to/oscillations.md
      - how-to/compare.md
      - how-to/add-model.md
  - Explanations:
      - explanation/observer.md
      - explanation/guarantees.md
      - explanation/areas.md
      - explanation/calibration.md
      - explanation/diagnosis.md
      - explanation/bad-data.md
      - explanation/events.md
      - explanation/error-bars.md
      - explanation/local.md
      - explanation/validation.md
      - explanation/oscillations.md
      - explanation/lmi.md
      - explanation/frame.md
      - explanation/architecture.md
  - Reference:
      - reference/commands.md
      - reference/python.md
      - reference/api/ndae.md
      - reference/api/grid.md
      - reference/api/lmi.md
      - reference/api/pmu_placement.md
      - reference/api/models.md
      - reference/cases.md
      - reference/recordings.md
      - reference/scenarios.md
      - reference/results.md
      - reference/models.md
      - reference/glossary.md
      - reference/sources.md
  - Measured figures: figures.md
