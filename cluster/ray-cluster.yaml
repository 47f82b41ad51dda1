# For `ray up`, on machines that you reach by SSH. Read docs/clusters.md on security first.
# Build the wheel with `pip wheel --no-deps -w dist .`, and put RAY_AUTH_TOKEN=... (and any
# LOOPSIFT_STORE_PASSWORD=...) into ~/.loopsift-secrets on each machine, readable by you alone.
cluster_name: loopsift
provider:
  type: local
  head_ip: HEAD_IP
  worker_ips: [WORKER_IP_1, WORKER_IP_2]
auth:
  ssh_user: YOUR_USER
min_workers: 2
max_workers: 2
file_mounts:
  ~/loopsift-wheel: ./dist
setup_commands:
  - python3 -m venv ~/loopsift-env
  - ~/loopsift-env/bin/pip install "$(ls ~/loopsift-wheel/loopsift-*.whl)[cluster]"
head_start_ray_commands:
  - >-
    set -a; . ~/.loopsift-secrets; RAY_AUTH_MODE=token; RAY_USAGE_STATS_REPORT_URL=http://127.0.0.1:9/; set +a;
    . ~/loopsift-env/bin/activate;
    ray start --head --port=6379 --disable-usage-stats --autoscaling-config=~/ray_bootstrap_config.yaml
worker_start_ray_commands:
  - >-
    set -a; . ~/.loopsift-secrets; RAY_AUTH_MODE=token; set +a;
    . ~/loopsift-env/bin/activate;
    ray start --address=$RAY_HEAD_IP:6379
