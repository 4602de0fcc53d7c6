# A standalone cluster, and a job that simulates a table, fits it, and writes /data/model.
x-node: &node
  image: spark-enet
  pull_policy: never
  volumes:
    - data:/data

x-worker: &worker
  <<: *node
  command: >-
    spark-class org.apache.spark.deploy.worker.Worker spark://master:7077
    --cores 1 --memory 1g --work-dir /tmp/spark-work
  depends_on:
    master:
      condition: service_healthy

services:
  master:
    <<: *node
    build:
      context: ..
      dockerfile: docker/Dockerfile
    hostname: master
    command: spark-class org.apache.spark.deploy.master.Master --host master --port 7077
    healthcheck:
      test: ["CMD", "python", "-c", "import socket; socket.create_connection(('master', 7077), 2)"]
      interval: 2s
      retries: 60

  worker-1: *worker
  worker-2: *worker

  job:
    <<: *node
    hostname: job
    command:
      - sh
      - -ec
      - >-
        spark-enet simulate --case 1 --rows 100000 --output /data/table --overwrite;
        spark-submit --master spark://master:7077 --conf spark.driver.host=job jobs/fit.py /data/table
        --label y --reg-param 0.01 --elastic-net-param 0.5 --output /data/model --overwrite
    depends_on:
      - worker-1
      - worker-2

volumes:
  data:
