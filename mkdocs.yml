# `mkdocs serve` shows the manual, and `mkdocs build --strict` writes it to site/. Both need the extra `docs`.
site_name: jax_bvn
site_description: The bivariate normal integral and Owen's T for JAX
use_directory_urls: false # So that the pages also open from disk.

nav:
  - Home: index.md
  - Overview and install: repository/README.md
  - Tutorials:
      - A bivariate probit: tutorials/probit.md
      - Calibrating a copula: tutorials/copula.md
      - A panel, by vmap: tutorials/panel.md
  - Sharp bits: sharp_bits.md
  - Use inside JAX: jax.md
  - Distributions:
      - multivariate.md
      - censored.md
      - student_t.md
      - skew_normal.md
      - copula.md
      - numpyro.md
  - Fits:
      - probit.md
      - stata.md
      - correlations.md
      - calibration.md
      - data.md
  - Reference: # hooks/reference.py adds a page for each module.
      - Contents: api.md
  - Method and measurements:
      - method.md
      - accuracy.md
      - speed.md
      - series.md
      - paper.md
  - contributing.md

# With --strict, each of these fails the build.
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # Web fonts would need a network.
  icon:
    logo: material/chart-bell-curve
  features: [content.code.copy, navigation.footer, navigation.top, search.highlight, toc.follow]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      toggle: { icon: material/weather-night, name: Switch to dark mode }
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      toggle: { icon: material/weather-sunny, name: Switch to light mode }
extra_css: [style.css]

markdown_extensions:
  - def_list
  - pymdownx.arithmatex: { generic: true } # This finds the formulas, and hooks/formulas.py converts them.
  - pymdownx.betterem: { smart_enable: all } # The asterisks in a*b*c or 2**n are not emphasis.
  - pymdownx.highlight: { pygments_lang_class: true }
  - pymdownx.superfences
  - toc:
      permalink: true
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } } # GitHub's anchors.

hooks: [docs/hooks/links.py, docs/hooks/reference.py, docs/hooks/formulas.py, docs/hooks/tables.py]
exclude_docs: /hooks/
watch: [README.md, examples, jax_bvn]

plugins:
  - search:
      separator: '[\s\-.,:()]+' # So that "fit_arrays" finds jax_bvn.probit.fit_arrays.
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            extensions: [docs/hooks/docstrings.py]
            heading_level: 3
            inherited_members: true
            line_length: 88
            separate_signature: true
            show_if_no_docstring: true
            show_root_heading: true
            show_source: false
