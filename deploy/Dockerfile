# From the repository's root: docker build -f deploy/Dockerfile -t herschel-stream:local .
FROM python:3.11-slim
COPY . /source
RUN pip install --no-cache-dir --constraint /source/constraints.txt "/source[s3]" \
    && useradd --uid 10001 --create-home herschel \
    && install -d -o herschel /store
USER 10001
# The installed package is read-only, so compiled kernels and fonts are cached elsewhere.
ENV NUMBA_CACHE_DIR=/tmp/numba MPLCONFIGDIR=/tmp/matplotlib
EXPOSE 8000
ENTRYPOINT ["herschel-stream"]
CMD ["--help"]
