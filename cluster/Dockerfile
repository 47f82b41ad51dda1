# From the project's root: docker build -f cluster/Dockerfile -t YOUR_IMAGE .
FROM python:3.11-slim
# KubeRay's probes use wget.
RUN apt-get update && apt-get install --yes --no-install-recommends wget && rm -rf /var/lib/apt/lists/*
COPY pyproject.toml README.md LICENSE /source/
COPY loopsift /source/loopsift
COPY configs /source/configs
RUN pip install --no-cache-dir "/source[cluster]" && useradd --create-home ray
USER ray
RUN echo '{}' > ~/ray_bootstrap_config.yaml
ENV RAY_USAGE_STATS_ENABLED=0 RAY_USAGE_STATS_REPORT_URL=http://127.0.0.1:9/ OPENBLAS_NUM_THREADS=1
