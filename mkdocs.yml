site_name: stochroute
site_description: Plan car routes through traffic that has not happened yet.
strict: true
use_directory_urls: false # so that the site opens from the disk
exclude_docs: |
  hooks/
  .ipynb_checkpoints/

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]
extra_css: [site.css]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

# These add the pages that are no Markdown files under docs/.
hooks:
  - docs/hooks/tutorial.py
  - docs/hooks/python_reference.py
  - docs/hooks/command_reference.py
  - docs/hooks/repository_files.py

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [toolkit]
          options:
            docstring_style: numpy
            docstring_section_style: list
            heading_level: 3
            inherited_members: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Start:
      - Overview: index.md
      - Tutorial: tutorial.md
      - Which data gives which result: data.md
      - Beside other tools: other-tools.md
      - Examples: repository/examples.md
  - Plan:
      - Maps: maps.md
      - Planners: planners.md
      - Testing your own planner: testbed.md
      - Batches: batch.md
      - Matrices and isochrones: matrices.md
      - Known routes and tours: tours.md
      - Closures and incidents: events.md
      - Speeds for other tools: speeds.md
      - The map and the HTTP API: serve.md
  - Calibrate and test:
      - GPS traces and trips: traces.md
      - Detectors and segments: detectors.md
      - Sensor files: readings.md
      - Counts and twins: counts.md
      - SUMO: sumo.md
      - Fleets: fleets.md
  - Results:
      - Real trips: results/real-trips.md
      - Known routes and tours: results/tours.md
      - Freeways: results/freeways.md
      - City sensors: results/city-sensors.md
      - Closures and incidents: results/events.md
      - Demand from counts: results/twins.md
      - One car in SUMO: results/closed-loop.md
      - Fleets in SUMO: results/fleets.md
      - Trip times in SUMO: results/trip-times.md
      - The flow regressions: results/regressions.md
      - The paper's experiment: results/paper.md
      - Speed: results/speed.md
  - Reference:
      - The model: model.md
      - Glossary: glossary.md
      - Python at a glance: api.md
      - Functions and classes: reference/python.md
      - Commands at a glance: commands.md
      - Every option: reference/commands.md
      - Formats and limits: formats.md
      - Changelog: repository/CHANGELOG.md
  - Develop:
      - Architecture: architecture.md
      - Contributing: repository/CONTRIBUTING.md

not_in_nav: |
  repository/
