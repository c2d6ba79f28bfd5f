# Build from the top of the repository: docker build -t hho-dolfinx -f docker/Dockerfile .
ARG BASE=debian:13.1-slim
FROM ${BASE}

# This Python only starts the installer. All that a run needs comes from conda-forge.
RUN apt-get update \
 && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
      ca-certificates python3-pip \
 && rm -rf /var/lib/apt/lists/*

WORKDIR /app
COPY conda-linux-64.lock environment.yml ./
COPY scripts/create_environment.py scripts/
ARG PIP_ARGUMENTS=""
ARG CHANNEL=conda-forge
RUN python3 scripts/create_environment.py /opt/venv && rm -rf /root/.cache
ENV PATH=/opt/venv/bin:$PATH CONDA_PREFIX=/opt/venv

COPY . .
RUN pip install --no-cache-dir --no-index --no-deps --no-build-isolation -e . \
 && useradd --uid 1000 hho \
 && install -d -m 1777 results

# Caches go to /tmp, so that the image runs under any user id.
ENV HOME=/tmp OMP_NUM_THREADS=1 PYTEST_ADDOPTS="-p no:cacheprovider" UCX_TLS=self,sm,tcp
USER hho
CMD ["mpirun", "-n", "2", "python", "demos/demo_kovasznay.py"]
