//! Real containers under podman, and the reference plugins, in namespaces of the test's own.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::Path;
use std::process::Command;

use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, unshare};
use serde_json::{Value, json};
use tempfile::TempDir;
use testbed::cni::Attachment;
use testbed::daemon::Daemon;
use testbed::namespace::Namespace;
use testbed::process::{Process, built, output};

use crate::eventually;

const REFERENCE: &str = "/usr/lib/cni";
/// Ethernet, IPv4, and TCP with timestamps.
const HEADER_BYTES: f64 = 66.0;
const GATEWAY: &str = "10.88.0.1";

struct Node {
    daemon: Daemon,
    namespace: Namespace,
    folder: TempDir,
}

impl Node {
    fn start() -> Self {
        // podman and the plugins write to these places, whatever they are told.
        unshare(CloneFlags::CLONE_NEWNS).unwrap();
        mount(None::<&str>, "/", None::<&str>, MsFlags::MS_REC | MsFlags::MS_PRIVATE, None::<&str>)
            .unwrap();
        for place in ["/run", "/var/lib", "/dev/shm"] {
            mount(Some("tmpfs"), place, Some("tmpfs"), MsFlags::empty(), None::<&str>).unwrap();
        }
        let (namespace, folder) = (Namespace::new().unwrap(), TempDir::new().unwrap());
        let settings = format!(
            "[containers]\ndefault_ulimits = []\n[engine]\ncgroup_manager = 'cgroupfs'\nevents_logger = 'none'\nruntime = 'runc'\n\
             [network]\nnetwork_backend = 'cni'\nnetwork_config_dir = {:?}\ncni_plugin_dirs = [{REFERENCE:?}, {:?}]\n",
            folder.path(),
            built("router-ctl").parent().unwrap()
        );
        fs::write(folder.path().join("podman"), settings).unwrap();
        // A container's programs are this machine's.
        fs::create_dir_all(folder.path().join("root/tmp")).unwrap();
        for name in ["bin", "lib", "lib64"] {
            symlink(format!("usr/{name}"), folder.path().join("root").join(name)).unwrap();
        }
        Self { daemon: Daemon::start(&namespace, "--cni").unwrap(), namespace, folder }
    }

    fn bridge() -> Value {
        json!({ "type": "bridge", "bridge": "pods0", "isGateway": true, "ipam": { "type": "host-local", "subnet": "10.88.0.0/16" } })
    }

    /// The stock plugin gets a burst of 10 ms. Its queue holds that and 25 ms more.
    fn limit(&self, plugin: &str, bps: u64) -> Value {
        let burst = (bps / 100).max(32_000);
        json!({ "type": plugin, "socket": self.daemon.socket(), "ingressRate": bps, "ingressBurst": burst, "egressRate": bps, "egressBurst": burst })
    }

    fn container(&self, limit: Value, script: &str) -> Command {
        let network =
            json!({ "cniVersion": "0.4.0", "name": "pods", "plugins": [Self::bridge(), limit] });
        fs::write(self.folder.path().join("pods.conflist"), network.to_string()).unwrap();
        let mut podman = self.namespace.command("podman");
        podman.env("CONTAINERS_CONF", self.folder.path().join("podman"));
        podman.args("--storage-driver=vfs run --rm --network=pods --cap-add=NET_RAW,NET_ADMIN --volume=/usr:/usr:ro --rootfs".split(' '));
        podman.arg(self.folder.path().join("root")).args(["/usr/bin/dash", "-ec", script]);
        podman
    }

    /// The part of the limit that the frames of the load took, and a ping's median beside it in ms.
    fn measure(&self, plugin: &str, bps: u64, flags: &str) -> (f64, f64) {
        let _server = Process::spawn(self.namespace.command("iperf3").args(["-s", "-1"])).unwrap();
        self.namespace.wait_for_listener(5201).unwrap();
        let script = format!(
            "(sleep 2; ping -q -c 1 {GATEWAY} >/dev/null; ping -i 0.05 -w 5 {GATEWAY} >&2) & iperf3 -J -c {GATEWAY} -O 2 -t 6 {flags}"
        );
        let mut container =
            Process::spawn(&mut self.container(self.limit(plugin, bps), &script)).unwrap();
        let report: Value = serde_json::from_str(&container.finish().unwrap()).unwrap();
        assert!(report["error"].is_null(), "{}", report["error"]);
        let time =
            |line: &str| line.split_once("time=")?.1.strip_suffix(" ms")?.parse::<f64>().ok();
        let mut pings: Vec<f64> = container.stderr().lines().filter_map(time).collect();
        pings.sort_by(f64::total_cmp);
        let goodput = report["end"]["sum_received"]["bits_per_second"].as_f64().unwrap();
        let payload = report["start"]["tcp_mss_default"].as_f64().unwrap();
        let measured =
            (goodput * (payload + HEADER_BYTES) / payload / bps as f64, pings[pings.len() / 2]);
        println!(
            "{plugin:10} {:4} Mbit/s {flags:18} {:5.1}% of the limit in segments of {payload}, a ping in {:7.3} ms, {} segments sent again",
            bps / 1_000_000,
            measured.0 * 100.0,
            measured.1,
            report["end"]["sum_sent"]["retransmits"]
        );
        measured
    }
}

/// What a runtime gives a plugin whose entry is `config`.
fn chained(mut config: Value, previous: Value) -> String {
    (config["cniVersion"], config["name"], config["prevResult"]) =
        (json!("1.0.0"), json!("pods"), previous);
    config.to_string()
}

#[test]
fn a_container_gets_its_limit_with_a_tenth_of_the_stock_plugins_delay() {
    let node = Node::start();
    let cases = [
        (10, "-C cubic -R"),
        (10, "-C cubic -P 4"),
        (100, "-C cubic -N"),
        (100, "-C cubic -P 4 -R"),
        (100, "-C bbr -P 4"),
        (1000, "-C cubic -R"),
    ];
    let results = cases.map(|(megabits, flags)| {
        ["bandwidth", "router-ctl"].map(|plugin| node.measure(plugin, megabits * 1_000_000, flags))
    });
    for ([(_, stock_ms), (part, own_ms)], case) in results.into_iter().zip(cases) {
        assert!((0.95..=1.02).contains(&part) && own_ms <= stock_ms / 10.0, "{case:?}");
    }
    assert!(node.daemon.links().unwrap().is_empty());
}

#[test]
fn a_pod_that_the_stock_plugin_limited_leaves_no_ifb_under_ours() {
    let (node, container) = (Node::start(), Namespace::new().unwrap());
    let (plugins, pod) = (
        node.folder.path(),
        Attachment { host: &node.namespace, container: &container, id: "old" },
    );
    symlink(built("router-ctl"), plugins.join("router-ctl")).unwrap();
    symlink(Path::new(REFERENCE).join("bandwidth"), plugins.join("bandwidth")).unwrap();
    let call = |verb, plugin: &Path, config, previous| {
        pod.call(plugin, verb, &chained(config, previous)).unwrap().unwrap()
    };
    let made = call("ADD", &Path::new(REFERENCE).join("bridge"), Node::bridge(), Value::Null);
    let mut limit = node.limit("bandwidth", 10_000_000);
    let made = call("ADD", &plugins.join("bandwidth"), limit.clone(), made);
    let ifbs = || node.namespace.run("ip -oneline link show type ifb").unwrap().lines().count();
    assert_eq!(ifbs(), 1);
    (limit["type"], limit["replaces"]) = (json!("router-ctl"), json!("bandwidth"));
    call("DEL", &plugins.join("router-ctl"), limit, made);
    assert_eq!(ifbs(), 0);
}

#[test]
fn two_hundred_and_fifty_pods_come_and_go_and_leave_nothing() {
    let node = Node::start();
    let held = || {
        let id = node.daemon.process.id();
        let maps = fs::read_to_string(format!("/proc/{id}/maps")).unwrap();
        (fs::read_dir(format!("/proc/{id}/fd")).unwrap().count(), maps.matches("bpf-map").count())
    };
    let (before, pods) = (
        held(),
        (0..250)
            .map(|number| (format!("pod-{number}"), Namespace::new().unwrap()))
            .collect::<Vec<_>>(),
    );
    let call = |(id, container): &(String, Namespace), verb, plugin: &Path, config, previous| {
        Attachment { host: &node.namespace, container, id }
            .call(plugin, verb, &chained(config, previous))
            .unwrap()
            .unwrap()
    };
    let (bridge, ours, limit) = (
        Path::new(REFERENCE).join("bridge"),
        built("router-ctl"),
        node.limit("router-ctl", 10_000_000),
    );
    for pod in &pods {
        let made = call(pod, "ADD", &bridge, Node::bridge(), Value::Null);
        call(pod, "ADD", &ours, limit.clone(), made);
    }
    let links = node.daemon.links().unwrap();
    assert!(links.len() == 500 && links.iter().all(|link| link.attached));
    // A runtime that has crashed deletes nothing, and the pod's namespace just goes.
    for pod in pods.iter().step_by(2) {
        call(pod, "DEL", &ours, limit.clone(), Value::Null);
        call(pod, "DEL", &bridge, Node::bridge(), Value::Null);
    }
    assert_eq!(node.daemon.links().unwrap().len(), 250);
    drop(pods);
    eventually("every link to go", || node.daemon.links().unwrap().is_empty() && held() == before);
    let left = output(node.namespace.command("ip").args(["-oneline", "link"]), "").unwrap();
    assert!(!left.contains("veth") && !left.contains("router-ctl"), "{left}");
}
