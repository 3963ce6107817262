# From the repository's root:  docker build -f docker/Dockerfile -t fem-spin .
ARG BASE=debian:trixie-slim
FROM ${BASE}

# A C compiler for the forms, X libraries for gmsh, and OSMesa for off-screen pictures.
RUN apt-get update \
    && apt-get install -y --no-install-recommends \
        ca-certificates python3 python3-venv libpython3-dev gcc libc6-dev libgomp1 \
        libglu1-mesa libgl1 libxrender1 libxcursor1 libxft2 libxinerama1 libosmesa6 \
    && rm -rf /var/lib/apt/lists/*

# Behind a proxy that re-signs traffic: the path of its certificate, mounted for the build.
ARG PIP_CERT
ENV PATH=/opt/venv/bin:$PATH
WORKDIR /opt/fem_spin
COPY pyproject.toml constraints.txt README.md LICENSE ./
COPY fem_spin fem_spin
RUN python3 -m venv /opt/venv \
    && pip install --no-cache-dir --constraint constraints.txt '.[fenicsx]' \
    && rm -rf build fem_spin fem_spin.egg-info
COPY demos demos
COPY meshes meshes
COPY tests/cases tests/cases
COPY scripts/reproduce.sh scripts/independent.py scripts/

# The caches are in /tmp so that `--user` with any id works, and so does a read-only image.
ENV XDG_CACHE_HOME=/tmp/cache MPLCONFIGDIR=/tmp/cache/matplotlib
RUN useradd --create-home --uid 1000 spin && install -d -o spin /results
USER spin
WORKDIR /results
CMD ["bash", "/opt/fem_spin/scripts/reproduce.sh", "/results"]
