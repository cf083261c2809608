# Built from the project's root: docker build -f cluster/Dockerfile -t adcs-tuner .
FROM python:3.11-slim
COPY pyproject.toml constraints.txt README.md LICENSE /source/
COPY tuner /source/tuner
COPY campaigns /source/campaigns
RUN pip install --no-cache-dir -c /source/constraints.txt /source && rm -r /source
ENV TUNER_CACHE_DIR=/tmp/tuner-cache HOME=/tmp
WORKDIR /work
CMD ["tuner", "--help"]
