# Optional: pygmo on macOS and Windows, where it comes from conda-forge alone. From the project's root:
#   conda env create -f cluster/environment.yml && conda activate adcs-tuner
name: adcs-tuner
channels: [conda-forge]
dependencies:
  - python>=3.11
  - pygmo>=2.19.8
  - pip
  - pip:
      - ..
