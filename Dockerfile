# docker build -t gpurare .                       (CUDA 13; add --build-arg CUDA=12 for older drivers)
# docker run --rm --gpus all -v gpurare-cache:/cache gpurare check
# The volume keeps the compiled kernels. Without --gpus it runs on the CPU.
FROM python:3.12 AS build
ARG CUDA=13
WORKDIR /source
COPY pyproject.toml CMakeLists.txt README.md LICENSE ./
COPY kernels kernels
COPY gpurare gpurare
# The last line fails the build if the install fell back to having no cpu back end.
RUN python -m venv /opt/gpurare \
    && /opt/gpurare/bin/pip install --no-cache-dir ".[cuda${CUDA},dask,plot]" \
    && /opt/gpurare/bin/gpurare tail "Sum(expon(), 2)" 9 --backend cpu

FROM python:3.12-slim
COPY --from=build /opt/gpurare /opt/gpurare
RUN useradd --create-home --uid 1000 gpurare && install -d -o gpurare /data \
    && install -d -m 1777 /cache
ENV PATH=/opt/gpurare/bin:$PATH \
    CUPY_CACHE_DIR=/cache \
    MPLCONFIGDIR=/tmp/matplotlib \
    NVIDIA_VISIBLE_DEVICES=all \
    NVIDIA_DRIVER_CAPABILITIES=compute,utility
USER 1000
WORKDIR /data
ENTRYPOINT ["gpurare"]
CMD ["--help"]
