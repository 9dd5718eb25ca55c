//! Wrong scenarios.

use std::fs;
use std::time::Duration;

use router_sim::builtin;
use router_sim::model::simulate;

use crate::parse;

const GOOD: &str = "duration = '1s'\n[[link]]\nname = 'core'\ncapacity = '100mbit'\n[[flow]]\nname = 'one'\npath = ['core']\n";

#[test]
fn a_wrong_scenario_is_told_its_file_line_and_cause() {
    for (from, to, expected) in [
        ("capacity", "capacty", "test.toml:4: unknown key \"capacty\": did you mean capacity?"),
        ("'100mbit'", "100", "test.toml:4: capacity: \"100\" is ambiguous"),
        ("capacity = '100mbit'\n", "", "test.toml:2: the key capacity is missing"),
        ("['core']", "['cor']", "test.toml:7: path: no link is named \"cor\": did you mean core?"),
        ("['core']", "['core', 'core']", "test.toml:7: path: crosses \"core\" twice"),
        ("['core']", "[]", "test.toml:7: path: name 1 to 64 links"),
        ("[[flow]]", "law = 'RPC'\n[[flow]]", "test.toml:5: unknown law \"RPC\""),
        (
            "[[flow]]",
            "[link.params]\n\nb = 'x'\n[[flow]]",
            "test.toml:7: parameter b: \"x\" is not a number",
        ),
        ("[[flow]]", "[flow]", "test.toml:5: this table can repeat"),
        (
            "name = 'one'",
            "name = 'one'\nweight = 256",
            "test.toml:7: weight: \"256\" is not a whole number from 1 to 255",
        ),
        ("name = 'one'", "name = 'one'\nstart = '1s'", "test.toml:7: the flow never runs"),
        (
            "name = 'one'",
            "name = 'one'\ncount = 1000001",
            "test.toml:6: makes more flows than the limit of 1000000",
        ),
        (
            "name = 'one'",
            "name = \"a\\u001b[2J\"",
            "test.toml:6: name: \"a\\u{1b}[2J\" holds a control character",
        ),
        (
            "name = 'one'",
            "name = 'one'\nreverse = true",
            "test.toml:7: reverse: give link \"core\" a reverse_capacity",
        ),
        (
            "[[flow]]",
            "reverse_capacity = '1mbit'\n[[link]]\nname = 'core-reverse'\ncapacity = '1mbit'\n[[flow]]",
            "test.toml:5: the way back is named \"core-reverse\"",
        ),
        (
            "[[flow]]",
            "upstream = true\nqueue = 'qdisc'\n[[flow]]",
            "test.toml:6: queue: a router cannot read",
        ),
        (
            "name = 'one'",
            "name = 'one'\nrecords = true",
            "test.toml:7: records: only a constant flow",
        ),
        (
            "name = 'one'",
            "name = 'one'\ntransport = 'quic-bbr'\nsize = '1MB'",
            "test.toml:7: QUIC flows take no",
        ),
        (
            "[[flow]]",
            "told = '9mbit..1mbit'\n[[flow]]",
            "test.toml:5: told: \"9mbit..1mbit\" runs back",
        ),
        ("[[flow]]", "trace = 'tram'\n[[flow]]", "test.toml:5: trace: \"tram\" is neither a file"),
        (
            "[[flow]]",
            "trace = 'random-walk'\nchange = [{ at = '1s', capacity = '1mbit' }]\n[[flow]]",
            "test.toml:6: capacity: the link's trace",
        ),
        (
            "[[flow]]",
            "outages = [{ at = '2s', until = '1s' }]\n[[flow]]",
            "test.toml:5: until: give a time after",
        ),
        (
            "[[flow]]",
            "outages = [{ at = '1s', until = '3s' },\n{ at = '2s', until = '4s' }]\n[[flow]]",
            "test.toml:6: at: begin each outage after",
        ),
        (
            "name = 'one'",
            "name = 'one'\nchange = [{ at = '1s', access_delay = 0 }, { at = '1s', access_delay = 0 }]",
            "test.toml:7: at: list a flow's changes in order",
        ),
        ("'1s'", "1", "test.toml:1: duration: \"1\" has no unit"),
        ("'1s'", &"[".repeat(100_000), "test.toml:1: is nested deeper than the limit"),
        ("'1s'", &" ".repeat(5 << 20), "test.toml: is larger than the limit of 4 MiB"),
    ] {
        let error = parse(&GOOD.replace(from, to)).unwrap_err().to_string();
        assert!(error.starts_with(expected) && !error.contains('\n'), "{error}");
    }
}

#[test]
fn what_a_simulator_cannot_do_is_refused_before_it_starts() {
    let beside = |keys: &str| format!("[[flow]]\nname = 'two'\npath = ['core']\n{keys}\n[[flow]]");
    for (from, to, expected) in [
        ("'1s'", "'5000h'", "above the limit"),
        ("'1s'", "'100h'\nmodel = 'packet'", "use the fluid model"),
        ("[[flow]]", "delay = '5h'\n[[flow]]", "steps of delay"),
        (
            "[[flow]]",
            &beside("transport = 'cubic'"),
            "is cubic TCP, which only the testbed runs beside",
        ),
        ("[[flow]]", &beside("transport = 'quic-cubic'"), "is QUIC"),
        ("[[flow]]", &beside("transport = 'call'"), "is a call"),
        (
            "[[flow]]",
            &beside("transport = 'constant'\npeak_rate = '1mbit'\nrecords = true"),
            "ignores its records",
        ),
        ("[[flow]]", "pacing = 'on'\n[[flow]]", "has pacing"),
        ("[[flow]]", "qdisc = 'cake'\n[[flow]]\ntransport = 'bbr'", "has a qdisc"),
        ("[[flow]]", "noise = 0.1\n[[flow]]\ntransport = 'bbr'", "has noise"),
        ("[[flow]]", "delay = '5ms'\n[[flow]]\ntransport = 'bbr'\ncount = 300000", "connections"),
        (
            "[[flow]]",
            "law = 'rem'\npacing = 'on'\n[[flow]]\ntransport = 'bbr'",
            "its law keeps no flows",
        ),
        ("[[flow]]", "reverse_capacity = '1mbit'\n[[flow]]", "\"core\" has a reverse_capacity"),
        ("[[flow]]", "upstream = true\n[[flow]]", "its queue upstream"),
        ("[[flow]]", "trace = 'random-walk'\n[[flow]]", "has a trace"),
        ("[[flow]]", "told = '120mbit'\n[[flow]]", "told apart from the real one"),
        ("[[flow]]", "outages = [{ at = 0, until = '1ms' }]\n[[flow]]", "has outages"),
        ("name = 'one'", "name = 'one'\njitter = '1ms'", "has jitter"),
        (
            "name = 'one'",
            "name = 'one'\nchange = [{ at = 0, access_delay = '1ms' }]",
            "a route that changes",
        ),
        ("[[flow]]", "trust = 'none'\n[[flow]]", "does not trust"),
        ("[[flow]]", "law = 'none'\n[[flow]]", "crosses no law"),
        ("[[flow]]", "law = 'rem'\n[[flow]]\nsource = 'explicit'", "a source such as log"),
    ] {
        let error = simulate(&parse(&GOOD.replace(from, to)).unwrap()).unwrap_err().to_string();
        assert!(error.starts_with("test.toml: ") && error.contains(expected), "{error}");
    }
}

#[test]
fn a_trace_is_found_beside_its_scenario() {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("mine.toml");
    fs::write(&file, GOOD.replace("[[flow]]", "trace = 'line.down'\n[[flow]]")).unwrap();
    fs::write(folder.path().join("line.down"), "1\n1\n").unwrap();
    let rate = builtin::load(&file).unwrap().links[0].at(Duration::ZERO).0;
    assert_eq!(rate.bps().round(), 2.0 * 1514.0 * 8e3);
}

#[test]
fn a_gain_beyond_its_bound_is_named() {
    for (link, flow, expected) in [
        ("params.a = 1.6", "", "core: a = 1.6 may oscillate: Kelly and Raina's bound is a < π/2"),
        ("params = { a = 0.8, b = 0.02 }", "", "a < π/4"),
        ("law = 'er'\nparams.alpha = 0.3", "count = 7", "alpha < 2/M, and M is 7"),
        ("law = 'er'\nparams = { alpha = 0.1, beta = 0.1 }", "", "beta < alpha"),
        ("law = 'nlms'\nparams.mu = 2", "", "0 < mu < 2"),
        (
            "law = 'rem-deadbeat'\nparams = { gamma = 0.6, round_trips = '1ms 2ms' }",
            "",
            "gamma ≤ 1/Σβ",
        ),
        ("law = 'virtual-queue'", "params.alpha = 1.6", "one: alpha = 1.6 may oscillate"),
    ] {
        let warnings = parse(&GOOD.replace("[[flow]]", &format!("{link}\n[[flow]]\n{flow}")))
            .unwrap()
            .warnings;
        assert!(warnings.len() == 1 && warnings[0].contains(expected), "{warnings:?}");
    }
}
