# From the repository's root: docker build -f docker/Dockerfile -t spark-enet .
FROM python:3.11-slim-bookworm

# Debian drops superseded versions from its archive, so a pinned one would soon fail to install.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install -y --no-install-recommends openjdk-17-jre-headless procps \
    && rm -rf /var/lib/apt/lists/*

WORKDIR /opt/spark-enet
COPY pyproject.toml README.md ./
COPY spark_enet spark_enet
COPY jobs jobs
RUN pip install --no-cache-dir . \
    && useradd --create-home --uid 1000 spark \
    && install -d -o spark -g spark /data

USER 1000
CMD ["spark-enet", "--help"]
