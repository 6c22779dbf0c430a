site_name: obsta-ryu
site_description: A multicast controller for OpenFlow 1.3 networks

theme:
  name: material
  font: false  # the site loads nothing from other hosts
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections
    - search.highlight
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
    - media: "(prefers-color-scheme: dark)"
      scheme: slate

plugins:
  - search

markdown_extensions:
  - pymdownx.superfences  # code blocks inside list items
  - toc:
      permalink: true

# `mkdocs build --strict` fails on a warning.
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Guides:
      - guides/install.md
      - guides/unicast.md
      - guides/routers.md
      - guides/vlans.md
      - guides/edge.md
      - guides/reservations.md
      - guides/failover.md
      - guides/maintenance.md
      - guides/standby.md
      - guides/security.md
      - guides/sizing.md
      - guides/monitoring.md
      - guides/troubleshooting.md
      - guides/upgrade.md
      - guides/uninstall.md
      - guides/emulation.md
      - guides/scenarios.md
      - guides/simulation.md
      - guides/own-data.md
      - guides/library.md
  - Reference:
      - reference/glossary.md
      - reference/commands.md
      - reference/settings.md
      - reference/names.md
      - reference/api.md
      - reference/metrics.md
      - reference/warnings.md
      - reference/guarantees.md
      - reference/switches.md
      - reference/igmp.md
      - reference/routers.md
      - reference/segment.md
      - reference/vlans.md
      - reference/edge.md
      - reference/streams.md
      - reference/failover.md
      - reference/overrides.md
      - reference/cluster.md
      - reference/emulation.md
      - reference/simulation.md
      - reference/files.md
      - reference/results.md
      - reference/evaluation.md
  - Design:
      - design/algorithm.md
      - design/data-plane.md
      - design/segment.md
      - design/streams.md
      - design/repair.md
      - design/restart.md
      - design/election.md
      - design/architecture.md
      - design/development.md
      - design/search.md
