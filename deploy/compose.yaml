# A scheduler, two workers and a driver on one Docker host. See docs/clusters.md.
#
# Exposure: the scheduler and workers listen on this project's own network, and admit only holders
# of the key in SAE_DIST_TLS. The dashboard has no login. It is published on the host's loopback
# alone: keep 127.0.0.1 in `ports`, as Docker's published ports pass the host's firewall.
name: sae-dist

x-shared: &shared
  image: sae-dist
  pull_policy: never # the image is built here; one of that name in a registry is not ours
  init: true
  user: ${SAE_DIST_USER:?set it to your uid:gid}
  cap_drop: [ALL]
  volumes:
    - ${SAE_DIST_DATA:?set it to the full path of the job's folder}:/data
    - ${SAE_DIST_TLS:?set it to the full path of the certificates' folder}:/tls:ro
  environment:
    DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION: "True"
    DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT: 60s
    DASK_DISTRIBUTED__COMM__TLS__CA_FILE: /tls/ca.pem
    DASK_DISTRIBUTED__COMM__TLS__SCHEDULER__CERT: /tls/cert.pem
    DASK_DISTRIBUTED__COMM__TLS__SCHEDULER__KEY: /tls/key.pem
    DASK_DISTRIBUTED__COMM__TLS__WORKER__CERT: /tls/cert.pem
    DASK_DISTRIBUTED__COMM__TLS__WORKER__KEY: /tls/key.pem
    DASK_DISTRIBUTED__COMM__TLS__CLIENT__CERT: /tls/cert.pem
    DASK_DISTRIBUTED__COMM__TLS__CLIENT__KEY: /tls/key.pem

services:
  scheduler:
    <<: *shared
    command: [dask, scheduler, --host, "tls://scheduler:8786", --dashboard-address, "scheduler:8787"]
    ports: ["127.0.0.1:8787:8787"]

  worker:
    <<: *shared
    command:
      [dask, worker, "tls://scheduler:8786", --nthreads, "4", --memory-limit, 8GB,
       --no-dashboard, --dashboard-address, "127.0.0.1:0"]
    depends_on: [scheduler]
    restart: on-failure
    deploy:
      replicas: 2

  driver:
    <<: *shared
    command: [sae-dist, run, job.toml, --out, results, --scheduler, "tls://scheduler:8786"]
    depends_on: [worker]
    profiles: [driver] # `run driver` starts it, and `up` does not
