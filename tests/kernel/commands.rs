//! The daemon as an operator meets it: starting, refusing, and reporting.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{UnixDatagram, UnixStream};
use std::process::Command;
use std::time::Duration;

use nix::sys::signal::Signal;
use serde_json::{Value, json};
use tempfile::TempDir;
use testbed::daemon::Daemon;
use testbed::line::{Line, RIGHT};
use testbed::process::built;

use crate::support::{
    FIXED, HOOKS, PRICE, assert_refused, eventually, fixed_daemon, price, router_ctl,
};

/// The binary as the user `nobody`, with these capabilities and no others.
fn as_nobody(line: &Line, folder: &TempDir, capabilities: &[&str]) -> Command {
    // The build may lie where that user cannot reach.
    let binary = folder.path().join("router-ctl");
    if !binary.exists() {
        fs::copy(built("router-ctl"), &binary).unwrap();
        fs::set_permissions(folder.path(), PermissionsExt::from_mode(0o755)).unwrap();
    }
    let set: String = capabilities.iter().map(|name| format!(",+{name}")).collect();
    let mut command = line.router.command("setpriv");
    command.args(["--reuid=65534", "--regid=65534", "--clear-groups", "--pdeathsig=TERM"]);
    command
        .args([format!("--inh-caps=-all{set}"), format!("--ambient-caps=-all{set}")])
        .arg(binary);
    command
}

#[test]
fn real_packets_are_stamped_under_both_hooks_and_counted_in_status() {
    let line = Line::new().unwrap();
    line.left.run("ethtool -K eth0 tx off").unwrap();
    for (place, hook) in HOOKS.iter().zip(["tc", "xdp"]) {
        let mut daemon = fixed_daemon(&line, place);
        assert_eq!(RIGHT.map(|to| line.price(to).unwrap()), [Some(PRICE); 2]);
        eventually("the counts", || daemon.link().unwrap().stamped == 2);
        let status: Value = serde_json::from_str(&daemon.ask("status --json").unwrap()).unwrap();
        let link = &status["links"][0];
        let expected = json!({ "hook": hook, "law": "fixed", "capacity_bps": 1_000_000_000, "fair_rate_bps": 10_000_000, "marked": 0, "dropped": 0, "admitted": 0 });
        expected
            .as_object()
            .unwrap()
            .iter()
            .for_each(|(key, value)| assert_eq!(&link[key], value, "{key}"));
        assert!(
            ["name", "iface", "load_bps", "queue_delay_ms", "packets", "bytes"]
                .iter()
                .all(|key| !link[key].is_null()),
            "{link}"
        );
        assert!(daemon.ask("status").unwrap().contains("10.0 Mbit/s"));
        assert!(daemon.process.stop(Signal::SIGINT).unwrap().success());
        assert_eq!(
            (price(&line), daemon.socket().exists(), daemon.process.stdout()),
            (Some(0), false, String::new())
        );
    }
    assert_eq!(line.right.checksum_errors().unwrap(), 0);
}

#[test]
fn one_daemon_serves_several_links_even_when_they_share_a_slot() {
    let line = Line::new().unwrap();
    let twin = line.router.ifindex("out").unwrap() + 1024;
    line.router.ip(&format!("link add far index {twin} type veth peer name farther")).unwrap();
    let link = |iface, hook, rate| {
        format!(
            "[[link]]\niface = '{iface}'\nhook = '{hook}'\ncapacity = '1gbit'\nlaw = 'fixed'\nparams.rate = '{rate}'\n"
        )
    };
    let config =
        [link("far", "tc", "1mbit"), link("out", "tc", "10mbit"), link("in", "xdp", "5mbit")]
            .concat();
    let daemon = Daemon::with_config(&line.router, &config, "").unwrap();
    assert_eq!(price(&line), Some(3 * PRICE));
    eventually("the counts", || {
        daemon.links().unwrap().iter().map(|link| link.stamped).eq([0, 1, 1])
    });
}

#[test]
fn many_links_are_read_in_one_batch_and_keep_their_own_counts() {
    let line = Line::new().unwrap();
    line.router
        .ip(&(0..20)
            .map(|pair| format!("link add a{pair} type veth peer name b{pair}\n"))
            .collect::<String>())
        .unwrap();
    let names =
        (0..20).flat_map(|pair| [format!("a{pair}"), format!("b{pair}")]).chain(["out".to_owned()]);
    let config: String = names
        .map(|name| format!("[[link]]\niface = '{name}'\ncapacity = '1gbit'\ninterval = '20ms'\n"))
        .collect();
    let daemon = Daemon::with_config(&line.router, &config, "").unwrap();
    price(&line);
    eventually("the counts", || {
        daemon.links().unwrap().iter().map(|link| link.stamped).eq([0; 40].into_iter().chain([1]))
    });
}

#[test]
fn mistakes_get_one_line_and_leave_nothing_attached() {
    let (line, folder) = (Line::new().unwrap(), TempDir::new().unwrap());
    let config = folder.path().join("router.toml");
    fs::write(&config, "[[link]]\niface = 'out'\ncapacity = '1gbit'\nlaw = 'fixed'\n[[link]]\niface = 'lo'\ncapacity = 'auto'\n").unwrap();
    for (flags, expected) in [
        ("--iface outt --capacity 1gbit", "did you mean out?"),
        ("--iface out --capacity 100mbps", "ambiguous"),
        ("--iface out --capacity -5mbit", "negative"),
        ("--iface out --capacity 0mbit", "8kbit or more"),
        ("--iface out --capacity 1gbit --law rpc", "the choices are rcp, er"),
        ("--iface out --capacity 1gbit --param utilisation=9%", "did you mean utilization?"),
        ("--iface out --capacity 1gbit --param utilization=150%", "0% to 100%"),
        ("--iface out --capacity 1gbit --hook xdp --queue qdisc", "virtual queue"),
        ("--iface lo --capacity auto", "give its capacity"),
        (&format!("--iface out --capacity 1gbit --socket {}", config.display()), "not a socket"),
        (&format!("--config {}", config.display()), "auto finds no rate for lo"),
    ] {
        let output = router_ctl(&line.router, &format!("run {flags}"));
        assert_refused(&output, expected.trim_start_matches("the "));
        assert_eq!(price(&line), Some(0));
    }
    assert!(config.exists());
}

#[test]
fn three_capabilities_are_enough_and_a_missing_one_is_named() {
    let (line, folder) = (Line::new().unwrap(), TempDir::new().unwrap());
    let needed = ["bpf", "perfmon", "net_admin"];
    for missing in needed {
        let others: Vec<&str> = needed.into_iter().filter(|name| *name != missing).collect();
        let output = as_nobody(&line, &folder, &others)
            .args(["run", "--iface", "out", "--capacity", "1gbit"])
            .output()
            .unwrap();
        assert_refused(&output, &format!("missing CAP_{}:", missing.to_uppercase()));
    }
    for place in HOOKS {
        let _daemon =
            Daemon::spawn(as_nobody(&line, &folder, &needed), &format!("{place} {FIXED}"), None)
                .unwrap();
        assert_eq!(price(&line), Some(PRICE));
    }
    let as_root = fixed_daemon(&line, HOOKS[0]);
    for thread in fs::read_dir(format!("/proc/{}/task", as_root.process.id())).unwrap() {
        let status = fs::read_to_string(thread.unwrap().path().join("status")).unwrap();
        assert!(
            status.contains(&format!("CapPrm:\t{:016x}", 1_u64 << 39 | 1 << 38 | 1 << 12)),
            "{status}"
        );
    }
}

#[test]
fn only_the_owner_can_change_anything_through_the_socket() {
    let (line, folder) = (Line::new().unwrap(), TempDir::new().unwrap());
    let daemon = fixed_daemon(&line, HOOKS[0]);
    let ask = |words: &str| {
        as_nobody(&line, &folder, &[])
            .args(words.split(' '))
            .arg("--socket")
            .arg(daemon.socket())
            .output()
            .unwrap()
    };
    assert_refused(&ask("status"), "may not open");
    fs::set_permissions(daemon.socket(), PermissionsExt::from_mode(0o666)).unwrap();
    assert!(ask("status").status.success());
    assert!(ask("flows").status.success());
    assert_refused(&ask("set out capacity=1mbit"), "only root and the daemon's own user");
    assert_refused(&ask("reload"), "only root and the daemon's own user");
    assert_eq!(daemon.link().unwrap().capacity_bps, 1_000_000_000);
}

#[test]
fn clients_that_never_read_or_speak_hold_nothing_up() {
    use std::io::Write;
    let line = Line::new().unwrap();
    let daemon = fixed_daemon(&line, HOOKS[0]);
    let connect = |said: &[u8]| {
        UnixStream::connect(daemon.socket())
            .and_then(|mut stream| stream.write_all(said).map(|()| stream))
            .unwrap()
    };
    let _idle: Vec<UnixStream> = [&b""[..], b"{\"comm", b"{\"command\":\"status\"}\n", b"\xff\n"]
        .repeat(20)
        .into_iter()
        .map(connect)
        .collect();
    // Longer than a signal lives without the control loop.
    std::thread::sleep(Duration::from_secs(1));
    assert_eq!(price(&line), Some(PRICE));
    eventually("the count", || daemon.link().unwrap().stamped == 1);
}

#[test]
fn systemd_hears_of_readiness_and_liveness() {
    let (line, folder) = (Line::new().unwrap(), TempDir::new().unwrap());
    let systemd = UnixDatagram::bind(folder.path().join("notify")).unwrap();
    systemd.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    let mut program = line.router.command("sh");
    program.args(["-c", "WATCHDOG_PID=$$ exec \"$0\" \"$@\""]).arg(built("router-ctl"));
    program.env("NOTIFY_SOCKET", folder.path().join("notify")).env("WATCHDOG_USEC", "900000");
    let _daemon = Daemon::spawn(program, &format!("{} {FIXED}", HOOKS[0]), None).unwrap();
    for expected in ["READY=1\n", "WATCHDOG=1\n", "WATCHDOG=1\n"] {
        let mut bytes = [0; 64];
        let length = systemd.recv(&mut bytes).unwrap();
        assert_eq!(String::from_utf8_lossy(&bytes[..length]), expected);
    }
}

#[test]
fn diagnostics_appear_only_when_asked_for() {
    let line = Line::new().unwrap();
    for (flag, is_logged) in [("--verbose", true), ("", false)] {
        let daemon = fixed_daemon(&line, &format!("{} {flag}", HOOKS[1]));
        line.inject(&[&[2, 0, 0, 0, 0, 2][..], &[2; 6], &[0x88, 0xb5], &[0; 50]].concat()).unwrap();
        eventually("the count", || daemon.link().unwrap().unparsed == 1);
        if is_logged {
            eventually("the message", || {
                daemon.process.stderr().contains("passed 64 bytes unparsed")
            });
        } else {
            std::thread::sleep(Duration::from_millis(300));
            assert!(!daemon.process.stderr().contains("unparsed"));
        }
    }
}

#[test]
fn the_doctor_names_each_problem_and_its_remedy() {
    let (line, folder) = (Line::new().unwrap(), TempDir::new().unwrap());
    line.router.run("tc qdisc add dev out root tbf rate 30mbit burst 10k limit 100k").unwrap();
    let healthy = router_ctl(&line.router, "doctor --iface out");
    let report = String::from_utf8_lossy(&healthy.stdout);
    assert!(
        healthy.status.success()
            && report.contains("shaped to 30.0 Mbit/s")
            && report.contains("accepts the tc and XDP")
            && report.contains("ok       agent"),
        "{report}"
    );
    let has_fq = line.router.run("tc qdisc add dev lo root fq").is_ok();
    assert_eq!(report.contains("CONFIG_NET_SCH_FQ is missing"), !has_fq, "{report}");
    assert!(!report.contains("CONFIG_NET_SCH_TBF") && !report.contains("not tried"), "{report}");
    let _ = line.router.run("tc qdisc del dev lo root");
    let unfit = as_nobody(&line, &folder, &[])
        .args(["doctor", "--json", "--iface", "lo"])
        .output()
        .unwrap();
    let report: Value = serde_json::from_slice(&unfit.stdout).unwrap();
    let faults: Vec<&Value> = report["checks"]
        .as_array()
        .unwrap()
        .iter()
        .filter(|check| check["verdict"] != "ok")
        .collect();
    assert!(
        !unfit.status.success() && faults.iter().all(|fault| fault["remedy"].is_string()),
        "{report}"
    );
    assert_eq!(
        faults.iter().map(|fault| &fault["check"]).collect::<Vec<_>>(),
        ["privileges", "programs", "xdp", "link speed", "qdisc", "pacing"]
    );
}
