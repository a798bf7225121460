# From the root of the clone:
#   docker build -f deploy/Dockerfile --target cpu -t hdfe-dask:cpu .
#   docker build -f deploy/Dockerfile --target rapids -t hdfe-dask:rapids .
# The kernels are compiled into the image, and so for a family of processors: on x86, those with AVX2.
# On an older one, run it with --env NUMBA_CPU_NAME=generic.

FROM python:3.11-slim AS amd64
ENV NUMBA_CPU_NAME=x86-64-v3 NUMBA_CPU_FEATURES=""

FROM python:3.11-slim AS arm64
ENV NUMBA_CPU_NAME=generic

FROM ${TARGETARCH} AS base
RUN useradd --create-home --uid 1000 hdfe && install -d -o hdfe /scratch /var/cache/hdfe
WORKDIR /opt/hdfe-dask
COPY pyproject.toml README.md LICENSE constraints.txt constraints-rapids.txt ./
COPY hdfe_dask hdfe_dask
COPY deploy/start.sh /usr/local/bin/hdfe-start
ENV HDFE_SCRATCH=/scratch NUMBA_CACHE_DIR=/var/cache/hdfe
ENTRYPOINT ["hdfe-start"]
CMD ["scheduler"]

FROM base AS cpu
RUN pip install --no-cache-dir --constraint constraints.txt ".[notebook]"
USER hdfe
WORKDIR /home/hdfe
RUN python -m hdfe_dask.cpu.precompile

# RAPIDS' wheels bring the CUDA libraries, and the NVIDIA container runtime the driver.
FROM base AS rapids
RUN pip install --no-cache-dir --constraint constraints-rapids.txt ".[cuda12]" "cupy-cuda12x[ctk]"
ENV NVIDIA_DRIVER_CAPABILITIES=compute,utility
USER hdfe
WORKDIR /home/hdfe
RUN python -m hdfe_dask.cpu.precompile
