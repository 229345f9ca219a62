# Any Debian or Ubuntu image whose python3 is 3.11 to 3.14, and has venv.
ARG BASE=python:3.11-slim
FROM ${BASE}

# tini passes signals on, and reaps the processes that a crashed model leaves.
RUN apt-get update \
    && apt-get install --yes --no-install-recommends tini \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --create-home --uid 10001 --user-group steinray \
    && install -d -o steinray -g steinray -m 700 /data \
    && python3 -m venv /opt/steinray
ENV PATH=/opt/steinray/bin:$PATH

# The dependencies have a layer of their own, so that a change to the source does not fetch them again.
# PACKAGES is what the models need besides, such as "jax numpyro".
ARG PACKAGES=""
COPY pyproject.toml constraints.txt /src/
RUN python -c "import tomllib; print(*tomllib.load(open('/src/pyproject.toml', 'rb'))['project']['dependencies'], sep='\n')" \
        > /src/requirements.txt \
    && pip install --no-cache-dir --constraint /src/constraints.txt --requirement /src/requirements.txt ${PACKAGES}

# KubeRay runs `ray` in a login shell, which resets PATH: hence the link.
COPY . /src
RUN pip install --no-cache-dir --no-deps /src \
    && ln -s /opt/steinray/bin/ray /usr/local/bin/ray

USER 10001:10001
WORKDIR /home/steinray
ENV HOME=/home/steinray STEINRAY_DATA_DIR=/data PYTHONUNBUFFERED=1
EXPOSE 8000
HEALTHCHECK --interval=10s --timeout=10s --start-period=90s --retries=3 \
    CMD ["python", "-c", "import http.client as h, sys; c = h.HTTPConnection('127.0.0.1', 8000); c.request('GET', '/healthz'); sys.exit(c.getresponse().status != 200)"]
ENTRYPOINT ["tini", "--"]
CMD ["steinray", "serve", "--host", "0.0.0.0"]
