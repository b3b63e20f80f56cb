site_name: imputax
site_description: Bayesian multiple imputation on JAX
site_dir: build/site

theme:
  name: material
  font: false # the site asks nothing of other hosts
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]

nav:
  - Home: index.md
  - First steps:
      - Imputing a table: imputing.md
      - Analysing the tables: analysis.md
      - Tables for a paper: papers.md
      - Imputing for an analysis: for_an_analysis.md
      - Groups and repeated measures: repeated_measures.md
      - Long and wide tables: large_tables.md
      - Convergence: convergence.md
      - Checking the imputations: checking.md
      - Choosing a model: choosing.md
      - What each model supports: support.md
  - Survey work:
      - Weights, strata and clusters: surveys.md
      - Brackets, and gaps that stay: intervals.md
      - Gaps that are not at random: not_at_random.md
      - Dates and times: dates.md
      - Rules and skips: rules.md
      - Faulty values: editing.md
      - Synthetic tables: synthetic.md
      - Derived columns: derived.md
      - Reading and writing files: files.md
      - The command line: command_line.md
      - Reusing a run: reuse.md
      - Fusing surveys: fusion.md
      - Batch runs: batch.md
  - The models:
      - SequentialRegression: sequential_regression.md
      - MixedMixture: mixed_mixture.md
      - MixedMixture under rules: mixed_rules.md
      - LatentClass: latent_class.md
      - NormalMixture: normal_mixture.md
      - ConditionalMixture: conditional_mixture.md
      - Multilevel: multilevel.md
      - Working in NumPyro and ArviZ: numpyro.md
  - Evidence:
      - Everyday tables: everyday.md
      - Coverage and bias: studies.md
      - Speed and memory: measurements.md
  - Reference:
      - Index by task: reference/index.md
      - Impute: reference/impute.md
      - Work with the result: reference/result.md
      - Pool: reference/pool.md
      - Plot: reference/plots.md
      - State rules: reference/rules.md
      - Set up a model: reference/settings.md
      - Read files: reference/files.md
      - Use scikit-learn: reference/sklearn.md
      - Handle errors: reference/errors.md
      - NumPyro models: reference/models.md
      - NumPyro samplers: reference/samplers.md
      - Glossary: glossary.md
  - Internals:
      - Architecture: architecture.md
      - The file format: file_format.md

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - def_list
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
              warn_missing_types: false
              warn_unknown_params: false # exceptions inherit theirs; the tests check the rest
            docstring_section_style: list
            filters: ["!^_"]
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
