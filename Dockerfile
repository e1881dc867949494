# CPU:  docker build -t jaxsplit .
# GPU:  docker build -t jaxsplit --build-arg CUDA=12 .   and run it with --gpus all
FROM python:3.13-slim
ARG CUDA=""

WORKDIR /opt/source
COPY pyproject.toml README.md ./
COPY jaxsplit jaxsplit
RUN pip install --no-cache-dir ".[plot,diffrax]" ${CUDA:+"jax[cuda${CUDA}]"}
COPY experiments /opt/run/experiments

RUN useradd --create-home --uid 1000 runner && install -d -o runner /home/runner/results
USER runner
WORKDIR /home/runner
ENV PYTHONPATH=/opt/run
CMD ["python", "-m", "experiments.paper"]
