site_name: Terrafold
site_dir: build/docs
use_directory_urls: false  # so that the site also works from a folder

theme:
  name: readthedocs
  highlightjs: false  # it would be fetched from another host
extra_css: [style.css]

# `make docs` builds with --strict, which makes each of these an error.
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - index.md
  - Guide:
      - guide/tutorial.md
      - guide/verifying.md
      - guide/targets.md
      - guide/compressing.md
      - guide/qgis.md
      - guide/other-tools.md
      - guide/search.md
      - guide/classifying.md
      - guide/troubleshooting.md
  - Reference:
      - reference/command.md
      - reference/api.md
      - reference/qgis.md
      - Compression:
          - reference/inputs.md
          - reference/originals.md
          - reference/targets.md
          - reference/bands.md
          - reference/products.md
          - reference/places.md
          - reference/arrays.md
      - Running it:
          - reference/views.md
          - reference/batches.md
          - reference/remote.md
          - reference/platforms.md
      - Models:
          - reference/search.md
          - reference/classifying.md
          - reference/training.md
      - Benchmarks:
          - Codecs: reference/benchmarks.md
          - Search: reference/benchmarks-search.md
          - Trained networks: reference/benchmarks-networks.md
          - Their data: reference/data.md
      - reference/methods.md
      - reference/papers.md
      - glossary.md
  - Specification:
      - Overview: specification/index.md
      - Tiles:
          - Container and tiles: specification/format.md
          - Codecs: specification/format-codecs.md
          - The scanline codec: specification/format-scanline.md
          - The post-filter: specification/format-filter.md
      - Originals:
          - Stored files: specification/format-originals.md
          - Deflate: specification/format-deflate.md
          - JPEG: specification/format-jpeg.md
          - JPEG 2000: specification/format-jpeg2000.md
          - Array formats: specification/format-arrays.md
          - Text grids and GRIB: specification/format-text-grib.md
      - specification/format-search.md
      - specification/decoder.md
  - Contributing:
      - contributing/architecture.md
      - contributing/extending.md
      - contributing/development.md
