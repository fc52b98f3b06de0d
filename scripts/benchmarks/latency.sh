#!/usr/bin/env bash
# The heat example on two hosts, which are network namespaces joined by one wire with a delay. Needs root.
# usage: latency.sh [DELAY_MS]...    each way; by default 0 and 2
set -euo pipefail
. "$(dirname -- "$(readlink -f -- "${BASH_SOURCE[0]}")")/../support/common.sh"

(($#)) || set -- 0 2
for delay; do [[ $delay =~ ^[0-9]{1,2}$ ]] || die "a delay is a number of milliseconds below 100, not '$delay'"; done
((EUID == 0)) || die "making network namespaces needs root"
apt_install iproute2 vde-switch vde-wirefilter # the last delays packets in user space, with no need of netem
enter --real
export PYTHONPATH=$root/examples:$PYTHONPATH

# The hosts have no route to anything but each other.
network=192.0.2 hosts=("snappetsc-$$-1" "snappetsc-$$-2") made=()
work=$(mktemp -d)
take_down() {
    local host
    for host in "${made[@]}"; do
        ip netns pids "$host" | xargs -r kill 2>/dev/null || true
        ip netns delete "$host"
    done
    made=()
}
trap 'take_down; rm -rf -- "$work"' EXIT

# connect DELAY makes the two hosts and the wire between them.
connect() {
    local k host
    for k in 1 2; do
        host=${hosts[k - 1]}
        ip netns add "$host"
        made+=("$host")
        ip -n "$host" tuntap add wire mode tap
        ip -n "$host" address add "$network.$k/24" dev wire
        ip -n "$host" link set wire up
        ip -n "$host" link set lo up
    done
    ip netns exec "${hosts[0]}" vde_switch --daemon --hub --tap wire --sock "$work/hub-$1" </dev/null
    # shellcheck disable=SC2016
    ip netns exec "${hosts[1]}" setsid -f sh -c 'sleep infinity | wirefilter -v "$0":tap://wire -d "$1"' \
        "$work/hub-$1" "$1" </dev/null >"$work/wire.log" 2>&1
}

# Stands in for ssh. With a host name of its own, the second host counts as another node.
replace "$work/agent" 755 <<END
#!/bin/sh
shift
exec ip netns exec ${hosts[1]} unshare --uts sh -c "hostname ${hosts[1]} && \$*"
END

for delay; do
    connect "$delay"
    printf '\n%s ms each way\n\n' "$delay"
    ip netns exec "${hosts[0]}" timeout -k 10 300 mpiexec -n 2 --host "$network.1,$network.2" \
        --mca plm_rsh_agent "$work/agent" --mca btl tcp,self \
        --mca btl_tcp_if_include wire --mca oob_tcp_if_include wire \
        python "$root/scripts/benchmarks/latency.py" </dev/null
    take_down
done
