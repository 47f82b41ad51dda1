#!/usr/bin/env bash
# Starts one Ray node in the foreground, without Ray's calls to outside addresses.
#   node.sh head THIS_IP [ray start options]
#   node.sh worker THIS_IP HEAD_IP [ray start options]
# Set the same RAY_AUTH_TOKEN everywhere, and LOOPSIFT_STORE_PASSWORD on the head if the store has one.
# The Jobs address stays on loopback: reach it through an SSH tunnel. See docs/clusters.md.
set -euo pipefail
role=${1:?head or worker}
ip=${2:?the IP address of this machine}
shift 2
: "${RAY_AUTH_TOKEN:?set it to a secret, such as the output of: openssl rand -hex 32}"

export XDG_CACHE_HOME=${XDG_CACHE_HOME:-$HOME/.cache} PYTHONUSERBASE=${PYTHONUSERBASE:-$HOME/.local}
HOME=$(mktemp -d)
echo '{}' >"$HOME/ray_bootstrap_config.yaml"
export HOME RAY_AUTH_MODE=token RAY_USAGE_STATS_ENABLED=0 RAY_USAGE_STATS_REPORT_URL=http://127.0.0.1:9/
export OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1

if [ "$role" = head ]; then
  exec ray start --block --node-ip-address="$ip" --head --port=6379 --disable-usage-stats "$@"
fi
head=${1:?the IP address of the head}
shift
exec ray start --block --node-ip-address="$ip" --address="$head:6379" "$@"
