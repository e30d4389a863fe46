# Generated from pyproject.toml by `make generated`.
# Use: conda env create -f environment.yml
name: metabkit
channels:
  - conda-forge
dependencies:
  # Not the newest Python, for which some of these packages have no wheel yet.
  - python>=3.11,<3.14
  - pip
  - pip:
      - altair>=6
      - arviz>=0.23
      - arviz-stats>=0.8
      - defusedxml>=0.7
      - filelock>=3.13
      - h5netcdf>=1.6
      - h5py>=3.11
      - ipykernel>=6.29
      - ipywidgets>=8.1
      - jinja2>=3.1
      - jupyter-client>=8.0.3
      - jupyter-core>=5.7
      - jupyterlab>=4.7
      - lazy-loader>=0.4
      - markupsafe>=2.1
      - mistune>=3
      - nbformat>=5.10
      - networkx>=3.3
      - numba>=0.61
      - numpy>=2
      - nutpie>=0.16
      - pandas>=2.2
      - papermill>=2.6
      - pooch>=1.8
      - psutil>=6
      - pyarrow>=16
      - pydantic>=2.11
      - pygments>=2.18
      - pygoslin>=2.2
      - pymc>=5.28
      - python-calamine>=0.4
      - requests>=2.32
      - ruamel.yaml>=0.18
      - scipy>=1.14
      - statsmodels>=0.14.4
      - threadpoolctl>=3.5
      - tqdm>=4.66
      - typer>=0.16
      - vl-convert-python>=1.9
      - xarray>=2025.1
      - xlsxwriter>=3.2
      - argon2-cffi-bindings<26; sys_platform == 'darwin' and platform_machine == 'x86_64'
      - nbconvert<7.18; sys_platform == 'darwin' and platform_machine == 'x86_64'
      - numba<0.63; sys_platform == 'darwin' and platform_machine == 'x86_64'
      - --editable .
