# A router that has only busybox and the static binary: `cargo xtask integration busybox`.
# The guest is made for this script, which runs the init script against a stand-in for procd.
set -eu

fail() {
    echo "FAILED: $*"
    cat /run/log
    exit 1
}
has() { echo "$2" | grep -q -- "$1" || fail "no \"$1\" in: $2"; }
await() {
    for _ in $(seq 900); do
        ! eval "$1" >/dev/null 2>&1 || return 0
        sleep 0.2
    done
    fail "never: $1"
}
: >/run/log

for absent in ip tc nft systemctl; do
    [ -z "$(find / -xdev -name $absent)" ] || fail "$absent is here"
done
[ -z "$(find / -xdev -name '*.so*')" ] || fail "a library is here"

echo "The doctor names what is missing."
loader=$(cat /proc/sys/kernel/modprobe)
echo /nothing >/proc/sys/kernel/modprobe
report=$(router-ctl doctor) || true
for option in NET_SCH_FQ NET_SCH_TBF NF_CT_NETLINK; do
    has "CONFIG_$option is missing" "$report"
done
case $(uname -r) in 6.1.*) has "PROBLEM.*CONFIG_NET_SCH_INGRESS is missing" "$report" ;; esac
echo "$loader" >/proc/sys/kernel/modprobe
report=$(router-ctl doctor) || fail "$report"
has "has all that a router needs" "$report"

# Cables are busybox's work. Prints the process that holds the machine at the other end.
plug_in() {
    unshare -n sleep 3600 >/dev/null 2>&1 &
    await "[ $(readlink /proc/self/ns/net | tr -dc 0-9) != \$(readlink /proc/$!/ns/net | tr -dc 0-9) ]"
    busybox ip link add "$1" type veth
    busybox ip link set veth0 netns $!
    ifconfig "$1" "$2.1" netmask 255.255.255.0 up
    nsenter -t $! -n sh -c "ifconfig veth0 $2.2 netmask 255.255.255.0 up && route add default gw $2.1"
    echo $!
}
home=$(plug_in lan 192.168.1)
echo 1 >/proc/sys/net/ipv4/ip_forward

procd_open_instance() { :; }
procd_set_param() { [ "$1" != command ] || { shift && instance="$*"; }; }
procd_close_instance() {
    $instance 2>>/run/log &
    daemon=$!
}
. /etc/init.d/router-ctl
configure() {
    mkdir -p /etc/router-ctl
    printf '[[link]]\niface = "wan"\n%b' "$1" >/etc/router-ctl/router.toml
}
is_paced() { [ "$(router-ctl status --json | grep -c '"pacing": *true')" = 2 ]; }

echo "It starts before its interface, with no figures."
configure 'share = "host"\n'
start_service
await "router-ctl status"
far=$(plug_in wan 198.51.100)
await is_paced
has "not found yet" "$(router-ctl status)"

mkdir /run/www
head -c 2000000 /dev/zero >/run/www/file
for machine in "$home" "$far"; do nsenter -t "$machine" -n httpd -h /run/www; done
# The kbit/s at which the machine $1 fetches from the address $2.
speed() {
    read -r start _ </proc/uptime
    bytes=$(nsenter -t "$1" -n wget -q -O - "http://$2/file" | wc -c)
    read -r end _ </proc/uptime
    awk "BEGIN { printf \"%d\", $bytes * 0.008 / ($end - $start + 0.01) }"
}
expect() {
    echo "$1: $2 kbit/s"
    [ "$2" -ge "$3" ] && [ "$2" -le "$4" ] || fail "that is not from $3 to $4"
}
expect "A line with no queue" "$(speed "$home" 198.51.100.2)" 20000 100000000

configure 'share = "host"\ndownload = "4mbit"\nupload = "2mbit"\n'
reload_service
await is_paced
expect "A download at 4 Mbit/s" "$(speed "$home" 198.51.100.2)" 3400 4000
expect "An upload at 2 Mbit/s" "$(speed "$far" 192.168.1.2)" 1700 2000
has 192.168.1.2 "$(router-ctl groups)"

kill "$daemon"
wait "$daemon" || fail "the daemon ended with $?"
expect "After the stop" "$(speed "$far" 192.168.1.2)" 20000 100000000
