# These run the tools of the "test" extra, so that commits and CI use one version.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: ruff check --fix --force-exclude
        language: system
        types: [python]
      - id: ruff-format
        name: ruff format
        entry: ruff format --force-exclude
        language: system
        types: [python]
      - id: codespell
        name: codespell
        entry: codespell
        language: system
        types: [text]
