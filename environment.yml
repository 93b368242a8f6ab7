# conda env create -f environment.yml && conda activate lrtdvp
# The packages are those that `make` installs, at the same pinned versions.
name: lrtdvp
channels:
  - conda-forge
dependencies:
  - python=3.11
  - pip
  - pip:
      - --requirement requirements.txt
      - --editable .
