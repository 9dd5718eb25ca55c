//! The qdiscs that a daemon installs, leaves alone and puts back.

use nix::sys::signal::Signal;
use serde_json::Value;
use testbed::daemon::Daemon;
use testbed::line::Line;

use crate::support::{assert_refused, eventually, router_ctl, tc};

const LINE: &str = "--iface out --download 30mbit --upload 6mbit";
const CAKE: &str = "qdisc replace dev out root handle 7: cake bandwidth 5mbit nat overhead 18";

/// Those that queue on `out`.
fn qdiscs(line: &Line) -> Vec<Value> {
    let all = serde_json::from_str(&line.router.run("tc -json qdisc show dev out").unwrap());
    let mut all: Vec<Value> = all.unwrap();
    all.retain(|qdisc| qdisc["kind"] != "clsact");
    all.iter_mut().for_each(|qdisc| drop(qdisc.as_object_mut().unwrap().remove("refcnt")));
    all
}

fn kinds(line: &Line) -> String {
    let kinds = qdiscs(line).into_iter().map(|qdisc| qdisc["kind"].as_str().unwrap().to_owned());
    let mut kinds: Vec<String> = kinds.collect();
    kinds.sort();
    kinds.join(" ")
}

fn tbf_mbit(line: &Line) -> f64 {
    let tbf = qdiscs(line).into_iter().find(|qdisc| qdisc["kind"] == "tbf").unwrap();
    tbf["options"]["rate"].as_f64().unwrap() * 8.0 / 1e6
}

fn paces(daemon: &Daemon) -> bool {
    daemon.links().unwrap().iter().all(|link| link.pacing && link.pacing_problem.is_none())
}

fn has_problem(daemon: &Daemon, cause: &str) -> bool {
    (daemon.links().unwrap().iter()).all(|link| {
        !link.pacing && link.pacing_problem.as_ref().is_some_and(|own| own.contains(cause))
    })
}

#[track_caller]
fn assert_run_refused(line: &Line, flags: &str, cause: &str) {
    let folder = tempfile::tempdir().unwrap();
    let words = format!("run {flags} --socket {}", folder.path().join("socket").display());
    assert_refused(&router_ctl(&line.router, &words), cause);
}

fn stop(mut daemon: Daemon) {
    assert!(daemon.process.stop(Signal::SIGTERM).unwrap().success());
}

#[test]
fn a_line_is_paced_if_the_kernel_has_fq_and_otherwise_says_why_not() {
    let line = Line::new().unwrap();
    let has_fq = line.left.run("tc qdisc add dev eth0 root fq").is_ok();
    let doctor = String::from_utf8(router_ctl(&line.router, "doctor --iface out").stdout).unwrap();
    let daemon = Daemon::start(&line.router, LINE).unwrap();
    if has_fq {
        assert!(paces(&daemon) && doctor.contains("can put fq in place"), "{doctor}");
        assert_eq!((kinds(&line).as_str(), tbf_mbit(&line)), ("fq tbf", 6.0));
    } else {
        assert!(has_problem(&daemon, "has no fq") && doctor.contains("has no fq"), "{doctor}");
        assert!(
            daemon.ask("status").unwrap().contains("out-upload: not paced: this kernel has no fq")
        );
        assert_eq!(kinds(&line), "noqueue");
        assert_run_refused(&line, "--iface in --upload 1mbit --pacing on", "this kernel has no fq");
    }
    stop(daemon);
    assert_eq!(kinds(&line), "noqueue");
}

#[test]
fn a_capacity_is_not_paced_unless_asked_and_a_law_without_flows_says_why_it_is_not() {
    let line = Line::new().unwrap();
    let daemon = Daemon::start(&line.router, "--iface out --capacity 30mbit").unwrap();
    let link = daemon.link().unwrap();
    assert_eq!((link.pacing, link.pacing_problem, kinds(&line).as_str()), (false, None, "noqueue"));
    stop(daemon);
    let marking = "--iface out --upload 6mbit --law rem";
    assert!(has_problem(&Daemon::start(&line.router, marking).unwrap(), "keeps no flows"));
    assert_run_refused(&line, &format!("{marking} --pacing on"), "pacing is on, but");
}

#[test]
#[ignore = "it needs fq and CAKE, which `cargo xtask vm` has"]
fn in_a_guest_a_replaced_qdisc_is_noticed_and_left_or_put_right() {
    let line = Line::new().unwrap();
    let daemon = Daemon::start(&line.router, "--iface out --upload 2mbit..6mbit").unwrap();
    assert_eq!(tbf_mbit(&line), 6.0);
    daemon.ask("set out-upload capacity=9mbit").unwrap();
    assert!(paces(&daemon) && tbf_mbit(&line) == 9.0);
    tc(&line.router, "qdisc del dev out root");
    eventually("the qdiscs to be back", || kinds(&line) == "fq tbf" && paces(&daemon));
    tc(&line.router, CAKE);
    eventually("the problem", || has_problem(&daemon, "somebody has set up cake on out"));
    stop(daemon);
    assert_eq!(kinds(&line), "cake");
}

#[test]
#[ignore = "it needs fq and CAKE, which `cargo xtask vm` has"]
fn in_a_guest_pacing_on_replaces_what_it_can_put_back() {
    let line = Line::new().unwrap();
    let flags = "--iface out --upload 6mbit --pacing on";
    let tree = "qdisc replace dev out root handle 1: tbf rate 5mbit burst 10000 limit 50000\n\
                qdisc add dev out parent 1:1 handle 2: fq_codel target 7ms";
    for setup in [CAKE, tree] {
        tc(&line.router, setup);
        let before = qdiscs(&line);
        let daemon = Daemon::start(&line.router, flags).unwrap();
        assert!(paces(&daemon) && kinds(&line) == "fq tbf");
        stop(daemon);
        assert_eq!(qdiscs(&line), before);
    }
    tc(&line.router, "qdisc replace dev out root handle 3: htb");
    assert_run_refused(&line, flags, "the htb on out has classes, which could not be put back");
}

#[test]
#[ignore = "it needs fq, which `cargo xtask vm` has"]
fn in_a_guest_an_fq_that_is_there_is_used_and_gets_its_limits_back() {
    let line = Line::new().unwrap();
    tc(&line.router, "qdisc add dev out root handle 1: fq quantum 5000");
    let before = qdiscs(&line);
    let daemon = Daemon::start(&line.router, "--iface out --download 30mbit").unwrap();
    let [during] = qdiscs(&line).try_into().unwrap();
    assert!(paces(&daemon) && during["handle"] == "1:" && during["options"]["quantum"] == 5000);
    assert!(during["options"]["flow_limit"].as_u64() >= Some(10_000), "{during}");
    stop(daemon);
    assert_eq!(qdiscs(&line), before);
}

#[test]
#[ignore = "it needs fq, which `cargo xtask vm` has"]
fn in_a_guest_each_queue_gets_an_fq_and_a_killed_daemons_are_taken_over() {
    let line = Line::new().unwrap();
    line.router.run("ip link del out").unwrap();
    line.wire_right_with("numtxqueues 2 numrxqueues 2").unwrap();
    let start = |flags| Daemon::start(&line.router, &format!("--iface out {flags}")).unwrap();
    for (flags, mbit) in [("--upload 1mbit..6mbit", 6.0), ("--upload 20mbit", 20.0)] {
        let mut daemon = start(flags);
        assert!(paces(&daemon));
        daemon.process.stop(Signal::SIGKILL).unwrap();
        assert_eq!((kinds(&line).as_str(), tbf_mbit(&line)), ("fq fq mq tbf tbf", mbit));
    }
    let _unpaced = start("--upload 50mbit --pacing off");
    assert_eq!(kinds(&line), "noqueue");
}
