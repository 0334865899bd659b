site_name: jaxgate
site_description: Gated reactions on networks, in JAX
dev_addr: 127.0.0.1:8000
use_directory_urls: false # So the built pages also open as files.
watch: [README.md, jaxgate]

theme:
  name: material
  font: false # Its fonts would come from the network.
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
extra:
  generator: false
extra_css: [manual.css]
hooks: [scripts/site/hooks.py]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - toc: { permalink: true }
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [scripts/site/public_only.py]
            docstring_style: google
            docstring_options: { warn_missing_types: false, returns_multiple_items: false, returns_named_value: false }
            docstring_section_style: list
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_overloads: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false

nav:
  - Home: index.md
  - tutorial.md
  - Worked examples:
      - examples/paper.md
      - examples/ligand.md
      - examples/transcription_factor.md
      - examples/markov_state_model.md
      - examples/learning_rates.md
      - examples/resonance.md
  - Guide:
      - model.md
      - recipes.md
      - methods.md
      - theory.md
      - lattices.md
      - potentials.md
      - kinetic-models.md
      - fitting.md
      - jax.md
      - files.md
      - devices.md
      - large-runs.md
      - performance.md
  - Reference:
      - reference/model.md
      - reference/laws.md
      - reference/solving.md
      - reference/simulating.md
      - reference/fitting.md
      - reference/files.md
      - reference/errors.md
      - commands.md
  - Development:
      - CONTRIBUTING.md
      - architecture.md
