#!/bin/bash
# Starts or stops a one-node Ceph with its S3 gateway, and nginx, on free ports of 127.0.0.1. All their state is
# in FOLDER, and the keys are made up. To use them, source FOLDER/env.
# Usage: servers.sh start|stop FOLDER
set -euo pipefail
[[ $# == 2 && $1 =~ ^(start|stop)$ ]] || { echo "Usage: $0 start|stop FOLDER" >&2 && exit 2; }
folder=$(realpath -m "$2")
PATH=$PATH:/usr/sbin
export CEPH_CONF=$folder/ceph.conf
access_key=UCACHETESTKEY secret_key=made/up+secret bucket=ucache-test

# A process id may have been reused, so each must still name this folder.
stop() {
    local file process
    for file in "$folder"/*.process; do
        [[ -f $file ]] || continue
        process=$(<"$file")
        if grep -qsF "$folder" "/proc/$process/cmdline"; then
            kill -KILL "$process"
            while grep -qsF "$folder" "/proc/$process/cmdline"; do sleep 0.05; done
        fi
        rm "$file"
    done
}

launch() {
    "$@" </dev/null >"$folder/$1.out" 2>&1 &
    echo $! >"$folder/$1.process"
}

# Five in a row, below the range that the kernel hands out.
choose_ports() {
    local first port taken
    for _ in {1..100}; do
        first=$((20000 + RANDOM % 2000 * 5)) taken=
        for ((port = first; port < first + 5; port++)); do
            if grep -qs "$(printf ':%04X ' "$port")" /proc/net/tcp /proc/net/tcp6; then taken=1; fi
        done
        [[ $taken ]] || break
    done
    monitor_port=$first s3_port=$((first + 1)) s3_tls_port=$((first + 2))
    http_port=$((first + 3)) https_port=$((first + 4))
}

write_environment() {
    cat >"$folder/env" <<END
for name in \$(env | sed -n 's/^\(AWS_[A-Z0-9_]*\|[A-Za-z]*_proxy\|[A-Z]*_PROXY\)=.*/\1/p'); do unset "\$name"; done
export AWS_ACCESS_KEY_ID=$access_key AWS_SECRET_ACCESS_KEY=$secret_key AWS_REGION=us-east-1
export AWS_ENDPOINT_URL=http://127.0.0.1:$s3_port AWS_CONFIG_FILE=/dev/null AWS_SHARED_CREDENTIALS_FILE=/dev/null
export UCACHE_TEST_BUCKET=$bucket UCACHE_TEST_WEB_ROOT='$folder/web' UCACHE_TEST_CA='$folder/certificate.pem'
export UCACHE_TEST_S3_PORT=$s3_port UCACHE_TEST_S3_TLS_PORT=$s3_tls_port
export UCACHE_TEST_HTTP_PORT=$http_port UCACHE_TEST_HTTPS_PORT=$https_port
END
}

await() {
    local deadline=$((SECONDS + 90))
    until curl -q --silent --fail --max-time 5 --output /dev/null "$@"; do
        ((SECONDS < deadline)) || { echo "No good answer from ${*: -1}" >&2 && return 1; }
        sleep 0.1
    done
}

s3_put() {
    await --request PUT --aws-sigv4 aws:amz:us-east-1:s3 --user "$access_key:$secret_key" \
        --header "x-amz-content-sha256: $(printf %s "$2" | sha256sum | cut -d ' ' -f 1)" \
        --header "x-amz-acl: $3" --header "content-type: text/plain" --data-binary "$2" "http://127.0.0.1:$s3_port/$1"
}

start_ceph() {
    local cluster
    cluster=$(</proc/sys/kernel/random/uuid)
    cat >"$CEPH_CONF" <<END
[global]
fsid = $cluster
mon_host = v2:127.0.0.1:$monitor_port
public_addr = 127.0.0.1
cluster_addr = 127.0.0.1
ms_bind_msgr1 = false
ms_mon_client_mode = crc
auth_client_required = none
auth_cluster_required = none
auth_service_required = none
keyring = /dev/null
admin_socket =
run_dir = $folder
crash_dir = $folder
log_file = $folder/\$name.log
mon_cluster_log_file = $folder/cluster.log
mon_data = $folder/monitor
mon_data_avail_crit = 1
paxos_min_wait = 0.01
paxos_propose_interval = 0.02
# One copy of everything, in memory.
osd_data = $folder/objects
osd_objectstore = memstore
memstore_device_bytes = $((4 << 30))
osd_crush_chooseleaf_type = 0
osd_pool_default_size = 1
osd_pool_default_min_size = 1
osd_pool_default_pg_num = 1
osd_pool_default_pgp_num = 1
osd_pool_default_pg_autoscale_mode = off
rgw_data = $folder/gateway
rgw_frontends = beast endpoint=127.0.0.1:$s3_port tcp_nodelay=1
rgw_dns_name = localhost
rgw_enable_apis = s3
rgw_thread_pool_size = 16
rgw_dynamic_resharding = false
rgw_enable_lc_threads = false
rgw_run_sync_thread = false
debug_rgw = 0
END
    monmaptool --create --fsid "$cluster" --addv a "[v2:127.0.0.1:$monitor_port]" "$folder/monitor.map" >/dev/null
    ceph-mon --id a --mkfs --monmap "$folder/monitor.map" --keyring ''
    launch ceph-mon --conf "$CEPH_CONF" --id a -f
    timeout 60 ceph osd create >/dev/null
    ceph-osd --id 0 --mkfs --no-mon-config 2>"$folder/mkfs.out"
    launch ceph-osd --conf "$CEPH_CONF" --id 0 -f
    timeout 90 radosgw-admin user create --uid test --display-name test --access-key "$access_key" \
        --secret-key "$secret_key" >/dev/null
    launch radosgw --conf "$CEPH_CONF" --name client.gateway -f
    s3_put "$bucket" "" private
    s3_put "$bucket/public" "anyone may read this" public-read
}

# The certificate names 127.0.0.1 alone, so that "localhost" shows whether names are checked.
start_nginx() {
    openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 -subj /CN=ucache-test \
        -addext subjectAltName=IP:127.0.0.1 -keyout "$folder/key.pem" -out "$folder/certificate.pem" 2>"$folder/openssl.out"
    cat >"$folder/nginx.conf" <<END
daemon off;
master_process off;
pid nginx.pid;
error_log stderr;
events { worker_connections 1000; }
http {
    access_log off;
    $(printf '%s_temp_path spool; ' client_body proxy fastcgi uwsgi scgi)
    ssl_certificate certificate.pem;
    ssl_certificate_key key.pem;
    server {
        listen 127.0.0.1:$http_port;
        listen 127.0.0.1:$https_port ssl;
        root web;
        location /untagged/ { alias web/; etag off; }
        location /forbidden/ { return 403; }
        location ~ ^/to-plain/(.*) { return 302 http://127.0.0.1:$http_port/\$1; }
    }
    server {
        listen 127.0.0.1:$s3_tls_port ssl;
        client_max_body_size 0;
        location / { proxy_pass http://127.0.0.1:$s3_port; proxy_set_header Host \$http_host; }
    }
}
END
    echo ready >"$folder/web/ready"
    launch nginx -p "$folder/" -c "$folder/nginx.conf"
    await --cacert "$folder/certificate.pem" "https://127.0.0.1:$https_port/ready"
}

if [[ $1 == stop ]]; then
    stop
    exit
fi
mkdir -p "$folder"
mkdir "$folder"/{monitor,objects,gateway,web}
trap 'tail -n 5 "$folder"/*.out >&2; stop' EXIT
choose_ports
write_environment
# shellcheck source=/dev/null
source "$folder/env"
start_nginx
start_ceph
trap - EXIT
