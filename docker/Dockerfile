# Build from the project's root: docker build -f docker/Dockerfile -t ale-heat .
ARG BASE=debian:13-slim
FROM ${BASE}

# gcc and the headers stay in the image: each new case compiles its forms.
RUN apt-get update \
    && apt-get install --yes --no-install-recommends ca-certificates gcc libc6-dev python3 python3-dev python3-venv \
    && rm -rf /var/lib/apt/lists/*

COPY . /opt/ale-heat
RUN python3 -m venv /opt/venv \
    && /opt/venv/bin/pip install --no-cache-dir --constraint /opt/ale-heat/constraints.txt "/opt/ale-heat[fenicsx,test]" \
    && rm -rf /opt/ale-heat/build /opt/ale-heat/*.egg-info

# The home is open to all, so that `--user` with any id has a place for compiled forms.
RUN useradd --create-home --uid 1000 heat && chmod 1777 /home/heat && install -d -o heat /data
ENV PATH=/opt/venv/bin:$PATH HOME=/home/heat OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
USER heat
WORKDIR /data
CMD ["ale-heat", "--help"]
