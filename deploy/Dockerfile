# From the top of the checkout:  docker build -f deploy/Dockerfile -t ncca-scale:0.2.0 .
FROM python:3.11-slim-bookworm AS build

WORKDIR /source
COPY pyproject.toml README.md deploy/constraints.txt ./
COPY ncca_scale ncca_scale
RUN python -m venv /opt/ncca \
    && /opt/ncca/bin/pip install --no-cache-dir -c constraints.txt ".[s3,hdf5]"

FROM python:3.11-slim-bookworm

RUN groupadd --gid 10001 ncca \
    && useradd --no-log-init --create-home --uid 10001 --gid 10001 ncca \
    && install -d -o ncca -g ncca /data /var/cache/ncca-scale
COPY --from=build /opt/ncca /opt/ncca
ENV PATH=/opt/ncca/bin:$PATH \
    NUMBA_CACHE_DIR=/var/cache/ncca-scale \
    PYTHONUNBUFFERED=1
USER 10001:10001
WORKDIR /data
RUN python -m ncca_scale.neighbors.warm

# No entry point, so that one image serves as the driver, the scheduler and the workers.
CMD ["ncca-scale", "--help"]
